"""How far the target of a recording can be trusted, and the memory that recordings take.

    python benchmarks/takes.py trust
    python benchmarks/takes.py memory

`trust` simulates takes by the measured em32, for which the true Ambisonics are known. Its capsules
have v2's gain errors, and noise 40 dB down. Each scene keeps four or six of them as the device.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import common
import numpy as np
import soundfile

from ambibench import load_encoder, metrics
from ambibench.corpora.finding import Corpora
from ambibench.scenes.inventory import locate_audio
from ambibench.scenes.manifest import read_manifest
from ambibench.scenes.mixing import render_scene

RATE = 16_000
METHODS = ("ls", "linear", "wiener-net", "wiener-net-2")
TAKES = f"""
base = "measured"
scenes = 16
format.samples = {4 * RATE}
array.file = "em32"
sources.speakers = "validation"
noise.snr_db = 40
"""
EXCERPTS = """
scenes = {scenes}
format.band = [200, {top}]
recordings.folder = "{folder}"
array.file = "em32"
array.keep = [4, 6]
"""
MODEL = 'array.baffle = "rigid"\n'


def planned(folder: Path, text: str) -> Path:
    """The manifest of a plan. What the command says of the target is printed."""
    (folder / "plan.toml").write_text(text)
    command = ["ambibench", "plan", folder / "plan.toml", "--out", folder / "rows.jsonl"]
    run = subprocess.run([sys.executable, "-m", *command], capture_output=True, text=True)
    if run.returncode:
        sys.exit(run.stderr)
    print(*(line for line in run.stderr.splitlines() if "expected" in line))
    return folder / "rows.jsonl"


def scenes_of(path: Path) -> list:
    [manifest] = read_manifest(path)
    paths = locate_audio([manifest], Corpora(), {manifest.split: None})[manifest.split]
    return [render_scene(row, paths) for row in manifest.rows()]


def trust(folder: Path) -> None:
    (folder / "takes").mkdir()
    truths, encoders = {}, {name: load_encoder(name) for name in METHODS}
    for take in scenes_of(planned(folder, TAKES)):
        soundfile.write(folder / f"takes/{take.id}.wav", take.mixture.T, RATE, "FLOAT")
        truths[f"takes/{take.id}.wav"] = take.target
    for label, array in (("The model of a rigid sphere", MODEL), ("The measured responses", "")):
        for top in (2000, 4000):
            print(f"{label}, 200 to {top} Hz; joint SI-SDR in dB:")
            text = EXCERPTS.format(scenes=32, top=top, folder="takes") + array
            scores: dict[str, list[float]] = {}
            for scene in scenes_of(planned(folder, text)):
                excerpt = scene.manifest["recording"]
                truth = truths[excerpt["file"]][:, excerpt["offset"] :][:, : scene.format.samples]
                pairs = {"the target, against the truth": (scene.target, truth)}
                for name, encoder in encoders.items():
                    estimate = encoder.encode(scene.mixture, scene.array)
                    pairs[f"{name}, against the truth"] = estimate, truth
                    pairs[f"{name}, against the target"] = estimate, scene.target
                for name, pair in pairs.items():
                    score = metrics.evaluate(*pair, band=(200, top))["si_sdr_joint"]
                    scores.setdefault(name, []).append(score)
            for name, values in scores.items():
                print(f"  {name}: {np.mean(values):.2f} (lowest {min(values):.2f})")


def memory(folder: Path) -> None:
    second = 0.01 * np.random.default_rng(0).standard_normal((48_000, 1)).repeat(32, 1)
    for count, seconds in ((2, 30), (20, 30), (2, 300)):
        takes = folder / f"takes-{count}-{seconds}"
        takes.mkdir()
        for number in range(count):
            with soundfile.SoundFile(takes / f"{number}.wav", "w", 48_000, 32, "PCM_24") as file:
                for _ in range(seconds):
                    file.write(second)
        plan, rows = folder / "plan.toml", folder / "rows.jsonl"
        plan.write_text(EXCERPTS.format(scenes=32, top=2000, folder=takes.name) + MODEL)
        planning = common.command_cost("plan", plan, "--out", rows)
        rendering = common.command_cost(
            "generate", "--manifest", rows, "--out", takes / "data", "--workers", 1
        )
        print(
            f"{count} takes of {seconds} s: plan {planning.all_processes_mb:.0f} MB, generate "
            f"{rendering.all_processes_mb:.0f} MB"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        {"trust": trust, "memory": memory}[sys.argv[1]](Path(temporary))
