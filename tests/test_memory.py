"""Work that cannot fit in memory is refused before it starts, and the estimates are near."""

import sys
import tracemalloc
from pathlib import Path

import numpy as np
import psutil
import pytest
import soundfile
from helpers import cli, make_row, noise, refused

from ambibench import AmbibenchError, Array, load_encoder, memory
from ambibench.acoustics.conventions import fibonacci_directions
from ambibench.recordings.blocks import encoding_format
from ambibench.recordings.footprint import encoding_bytes
from ambibench.scenes.footprint import rendering_bytes
from ambibench.scenes.limits import row_problems
from ambibench.scenes.mixing import render_scene
from ambibench.scenes.rows import Row

GB = 10**9


def control_groups(monkeypatch, own_groups, files):
    """Stand-ins for /proc/self/cgroup and /sys/fs/cgroup."""
    for name, text in {"own": own_groups, **files}.items():
        Path("groups", name).parent.mkdir(parents=True, exist_ok=True)
        Path("groups", name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", Path("groups/own"))
    monkeypatch.setattr(memory, "_GROUP_ROOT", Path("groups"))


@pytest.fixture
def small_container(monkeypatch):
    files = {"memory.max": GB // 2, "memory.current": 0, "memory.stat": "anon 0"}
    control_groups(monkeypatch, "0::/", files)


@pytest.mark.parametrize(
    ("own_groups", "files"),
    [
        (
            "0::/job/step",
            {"job/step/memory.max": "max", "job/memory.max": 9000, "job/memory.current": 5000,
             "job/memory.stat": "anon 4000\nactive_file 300\ninactive_file 700"},
        ),
        (
            "5:cpu,cpuacct:/\n4:memory:/docker/abc\n0::/",
            {"memory/memory.limit_in_bytes": 9000, "memory/memory.usage_in_bytes": 5000,
             "memory/memory.stat": "total_inactive_file 1000"},
        ),
    ],
    ids=["version 2, as under Slurm", "version 1, as in Docker"],
)  # fmt: skip
def test_a_containers_limit_counts_but_its_file_cache_does_not(monkeypatch, own_groups, files):
    control_groups(monkeypatch, own_groups, files)
    assert memory.available_memory() == (5000, "under the limit of this container or job")


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")
def test_a_limit_on_the_address_space_counts_and_a_low_estimate_is_caught():
    import resource

    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(
        resource.RLIMIT_AS, (psutil.Process().memory_info().vms + GB // 2, limits[1])
    )
    try:
        for estimate, words in ((GB, r"needs about 1\.0 GB.*ulimit -v"), (0, "ran out of memory")):
            with (
                pytest.raises(AmbibenchError, match=f"The work {words}.* Do less"),
                memory.needing_memory(estimate, "The work", "Do less."),
            ):
                np.empty(GB, np.uint8)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)


def large_row(mics, **format):
    row = make_row() | {"format": format}
    row["array"]["positions"] = (0.1 * fibonacci_directions(mics)).tolist()
    return row


def test_a_row_within_all_limits_is_refused_if_it_cannot_fit(small_container):
    row = Row(**large_row(70, order=7, sample_rate=96_000, samples=58 * 96_000))
    assert not row_problems(row)
    with pytest.raises(AmbibenchError, match=r"mine-0 .* needs about 1\d\.\d GB.*format\.samples"):
        render_scene(row, {})


def encode_arguments(mics, order, rate, method):
    np.savetxt("array.txt", 0.1 * fibonacci_directions(mics))
    soundfile.write("in.wav", 0.01 * noise(mics, 100).T, rate)
    options = "--array", "array.txt", "--order", order, "--method", method, "--out", "out.wav"
    return "encode", "in.wav", *options


@pytest.mark.parametrize(
    "case", [(256, 3, 48_000, "ls"), (64, 7, 384_000, "ls"), (64, 7, 48_000, "wiener-net")]
)
def test_encoding_is_refused_if_it_cannot_fit(small_container, case):
    message = refused(*encode_arguments(*case))
    assert "of memory, but only 500 MB is left" in message and "--order" in message
    assert not Path("out.wav").exists()


def test_wiener_net_refuses_by_itself_too(small_container):
    array = Array.from_geometry(0.1 * fibonacci_directions(128))
    with pytest.raises(AmbibenchError, match=r"wiener-net for 128 microphones .* needs about"):
        load_encoder("wiener-net").stream(array)


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", ["still", "moving", "measured room"])
def test_the_estimate_for_a_row_is_near_its_peak(kind):
    render_scene(Row(**make_row()), {})  # Compiling would count too.
    row = large_row(4, order=5, sample_rate=8000, samples=120_000, band=[200, 2000])
    source = row["sources"][0]
    if kind == "moving":
        source["path"] = [source.pop("position"), [5, 5, 2], [5, 4, 2]]
    elif kind == "measured room":
        del row["room"], row["array"]["centre"], source["position"]
        source["response"] = "response"
        soundfile.write("response.wav", 0.1 * noise(4, 4000).T, 8000)
    arguments = Row(**row), {"response": Path("response.wav")}
    assert 0.7 < rendering_bytes(*arguments) / peak_of(lambda: render_scene(*arguments)) < 1.3


@pytest.mark.parametrize(
    "method", ["ls", "linear", "wiener-net", "wiener-net-2", "wiener-net-live"]
)
def test_the_estimate_for_encoding_is_near_its_peak(method):
    mics, order, rate = 12, 3, 32_000
    cli(*encode_arguments(mics, order, 8000, method))  # Compiling would count too.
    peak = peak_of(lambda: cli(*encode_arguments(mics, order, rate, method)))
    estimate = encoding_bytes(load_encoder(method), encoding_format(rate, order), mics)
    assert 0.7 < estimate / peak < 1.3
