"""The main table, the choice of methods, and the figures that a paper prints."""

import json
import re
import shutil
import subprocess
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import HOSTILE, cli
from made_up import MAIN, add_curves, column, made_up, tables_in
from matplotlib.colors import to_rgb

import ambibench
from ambibench.leaderboard.shipped import choose_lineup
from ambibench.reports import figures, latex, tables
from ambibench.reports.main_table import main_table
from ambibench.reports.style import looks_of
from ambibench.reports.typesetting import render
from ambibench.scoring.results import read_results

RESULTS = Path("ambibench-results")
LOOKS = looks_of(["ls", "mine", "linear (shipped)"])


def lineup(**choices):
    return choose_lineup(read_results(RESULTS), **choices)


def summary_of(**choices):
    return lineup(**choices)[0]


def main_table_of(**choices):
    return main_table(summary_of(**choices))


def test_the_main_table_averages_as_the_benchmark_does_and_marks_what_is_significant():
    splits = (*MAIN, "order-2")
    made_up("ls", splits, time=1, latency=0.008, traits={"parameters": 0})
    made_up("mine", splits, gain={"flat": 6, "order-2": 9}, errors=2, time=25,
            traits={"parameters": 33_412})  # fmt: skip
    scatter = np.random.default_rng(0).standard_normal(720)
    made_up("close", gain=0.99 + scatter - scatter.mean())
    made_up("oracle", gain=9, errors=0.1)
    made_up("flat-only", ["flat"], gain=20)
    table, numbers, _ = main_table_of(baseline="ls")
    [rows] = tables_in(render([table], "markdown")).values()
    scores = column(rows, "Joint SI-SDR (dB) ↑")
    marks = {name: re.sub(r"[\d.]", "", text) for name, text in scores.items()}
    assert marks == {"mine": "****†", "close": "†‡", "ls": "", "oracle": "†"}
    assert list(marks) == ["mine", "close", "ls", "oracle"]
    assert column(rows, "ILD err. (dB) ↓")["mine"][-1].isdigit()  # It is significantly worse.
    mine = rows[0]
    assert (mine["Gain over ls"], mine["Params"], mine["Time"]) == ("+1.00 ± 0.00", "33.4k", "25×")
    assert column(rows, "Latency")["ls"] == "8 ms"
    assert "720 scenes of the six main splits" in table.note and "flat-only." in table.note
    raw = pd.read_csv(RESULTS / "mine/scenes.csv").query("split != 'order-2'")
    cells = raw.groupby(["split", "mics", "sources"])["si_sdr_joint"].mean()
    assert numbers["si_sdr_joint"][0] == pytest.approx(cells.groupby("split").mean().mean())


@pytest.mark.parametrize("is_custom", [False, True])
def test_on_v3_the_lowest_ear_error_is_best_and_a_yardstick_is_not_ranked(is_custom):
    scenes = {"splits": ["v3-tetra"], "custom": ["v3-tetra"] * is_custom, "limit": 12}
    made_up("linear", errors=3, traits={"max_order": 7}, **scenes)
    made_up("mine", errors=2, gain=-5, **scenes)
    made_up("ideal-order-2", identity={"fingerprint": "ideal-order-2"}, traits={"max_order": 2},
            **scenes)  # fmt: skip
    table, numbers, answer = main_table_of(only=["ideal-order-2", "linear", "mine"])
    assert answer.startswith("Ear error: mine is best, with 0.") and "is not ranked" in table.note
    assert list(numbers["order"]) == [2, 3, 1] and numbers["gain"][2] < 0
    [rows] = tables_in(render([table], "markdown")).values()
    assert [row["Ear err. (dB) ↓"].count("*") for row in rows] == [0, 0, 4]
    assert list(main_table_of().numbers["method"])[:2] == ["mine", "linear"]
    add_curves(RESULTS / "ideal-order-2")
    assert figures.curves_of_split(summary_of(only=["ideal-order-2"]), "v3-tetra", LOOKS) is None


def test_nothing_is_called_significant_without_intervals():
    made_up("ls", limit=2)
    made_up("mine", gain=9, limit=2)
    text = render([main_table_of().table], "markdown")
    assert "too few for intervals" in text and not set(text) & set("†‡±")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex and booktabs")
def test_the_main_table_fits_a_page_of_two_columns_and_breaks_no_name():
    long_name = "Net(width=64, depth=12)-long-run-best"
    for gain, name in enumerate(("ls", long_name, HOSTILE, "a-0", "a-1")):
        made_up(name, gain=-20 - gain, errors=30 + gain, limit=12, time=1500, latency=0.0315,
                traits={"parameters": 12_500_000})  # fmt: skip
    text = latex.floats(main_table_of(baseline=HOSTILE).table, latex.TWO_COLUMNS_EMS, "tab:main")
    assert f"\n{long_name} & " in text and " & Gain & " in text
    table = main_table_of(group=["ours=a-*"], only=["ours", "ls"], baseline="ls").table
    for letters in range(1, 48):
        renamed = {"Method": ("WM-Net, no gate " * 3)[:letters]}
        rows = [replace(row, cells={**row.cells, **renamed}) for row in table.rows]
        text += latex.floats(replace(table, rows=rows), latex.TWO_COLUMNS_EMS) + r"\clearpage"
    assert r"\caption{" in text and r"\label{tab:main}" in text
    Path("paper.tex").write_text(
        rf"\documentclass[twocolumn]{{article}}\usepackage{{booktabs}}\begin{{document}}{text}"
        r"\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-draftmode", "paper.tex"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout[-1500:]


def test_any_method_can_be_the_baseline_and_need_not_be_shown():
    for gain, name in enumerate(("ls", "Old(width=2)", "mine")):
        made_up(name, gain=gain**2, limit=12)
    numbers = main_table_of(baseline="net.py:Old(width=2)", only=["mine", "ls"]).numbers
    assert dict(numbers[["method", "gain"]].values) == pytest.approx({"mine": 3, "ls": -1})

    table, numbers, _ = main_table_of(baseline="linear", only=["mine", "wiener-net"])
    numbers = numbers.set_index("method")
    assert sorted(numbers.index) == ["mine", "wiener-net"] and "Gain over linear" in table.columns
    assert numbers.loc["wiener-net", ["parameters", "latency", "relative_time"]].notna().all()
    with_baseline = main_table_of(baseline="linear", only=["mine", "linear"]).numbers
    assert sorted(with_baseline["method"]) == ["linear", "mine"]
    shipped = ambibench.shipped_scores(["wiener-net", "linear"], splits=MAIN)
    first = shipped.groupby(["method", "split"]).head(12)
    gains = ambibench.compare(*(first[first["method"] == n] for n in ("wiener-net", "linear")))
    expected = gains.query("metric == 'si_sdr_joint'")["difference"].mean()
    assert numbers["gain"]["wiener-net"] == pytest.approx(expected)


def test_a_method_that_is_not_there_is_refused():
    made_up("mine", ["flat"], custom=["flat"], limit=2)
    with pytest.raises(ambibench.AmbibenchError, match="Did you mean 'mine'"):
        summary_of(only=["mien"])
    with pytest.raises(ambibench.AmbibenchError, match="'linear' was not scored on any of these"):
        summary_of(baseline="linear")


def test_a_lone_method_gets_the_shipped_ls_and_stale_files_go():
    add_curves(made_up("mine", ["seen"], limit=8))
    shown = tables_in(cli("report", "--format", "markdown").stdout)
    answer, papers = (" ".join(column(rows, "Method")) for rows in shown.values())
    assert "ls (shipped)" in answer and "si (shipped)" not in answer
    assert all(f"{name} (shipped)" in papers for name in ("ls", "si", "sd"))
    assert set(pd.read_csv(RESULTS / "main-table.csv")["method"]) == {"mine", "ls"}
    assert set(pd.read_csv(RESULTS / "tables.csv")["method"]) == {"mine"}

    assert (RESULTS / "figures/curves-seen.pdf").exists()
    (RESULTS / "figures/curves-final.pdf").write_text("The user's own.")
    shutil.rmtree(RESULTS / "mine")
    made_up("mine", ["flat"], limit=1)
    cli("report", "--only", "mine")
    assert [path.name for path in RESULTS.glob("figures/curves*")] == ["curves-final.pdf"]


def test_gains_are_over_ls_on_v1_and_elsewhere_over_linear_if_it_is_there():
    scenes = {"splits": ["seen", "glasses", "flat"], "custom": ["flat"], "limit": 4}
    made_up("mine", gain=5, **scenes)
    made_up("ls", **scenes)
    assert [summary.baseline for summary in lineup()] == ["ls", "linear", "ls"]
    assert lineup()[1].methods["linear (shipped)"].splits == ["glasses"]
    made_up("linear", gain=2, **scenes)
    gains = [main_table(summary).numbers["gain"][0] for summary in lineup()]
    assert gains == pytest.approx([5, 3, 3]) and len(lineup()[1].methods) == 3


def test_a_baseline_in_a_wrong_convention_gives_way_to_the_shipped_one():
    made_up("mine", ["seen"], limit=4)
    made_up("ls", ["seen"], limit=4, wrong_convention="Negate Y, Z, X.")
    assert summary_of().control("ls", ["seen"]).run.method == "ls (shipped)"


@pytest.mark.parametrize(("gain", "is_shown"), [(0, False), (1, True)])
def test_gains_over_ls_far_are_shown_only_if_it_is_not_ls(gain, is_shown):
    for name, offset in (("ls", 0), ("ls-far", gain), ("mine", 2)):
        made_up(name, ["flat", "moving"], custom=["flat", "moving"], gain=offset, limit=2)
    titles = [table.title for table in tables.details(summary_of())]
    assert ("Custom splits: gains over ls-far" in titles) == is_shown


@pytest.mark.parametrize(
    ("split", "orders", "hertz"), [("real-room", 2, (250, 1500)), ("full-band", 4, (62.5, 24_000))]
)
def test_the_curves_have_a_row_for_each_order_and_follow_the_format(split, orders, hertz):
    add_curves(made_up("ls", [split], limit=1))
    add_curves(made_up("mine", [split], limit=2))
    figure = figures.curves_of_split(summary := summary_of(), split, LOOKS)
    assert len(figure.axes) == 3 * orders
    line = figure.axes[-3].lines[0]
    assert tuple(line.get_xdata()[[0, -1]]) == hertz
    assert line.get_ydata() == pytest.approx(orders - 1 - line.get_xdata() / 1000)
    assert figure.legends[0].texts[1].get_text() == " mine (2 scenes)"
    assert figures.mse_by_frequency(summary, LOOKS) is None


def swept(name, values, slope):
    """Results on a sweep, in which the score rises by ``slope`` for each unit of a number."""
    folder = made_up(name, ["flat"], custom=["flat"], limit=12)
    run, scores = json.loads((folder / "run.json").read_text()), pd.read_csv(folder / "scenes.csv")
    run["splits"] = {
        f"my-snr-{value}": run["splits"]["flat"]
        | {"sweep": {"key": "noise.snr_db", "value": value}}
        for value in values
    }
    (folder / "run.json").write_text(json.dumps(run))
    pd.concat(
        scores.assign(split=f"my-snr-{value}", si_sdr_joint=scores["si_sdr_joint"] + rise)
        for value in values
        for rise in [slope and slope * value]
    ).to_csv(folder / "scenes.csv", index=False)


def test_a_sweep_is_drawn_against_its_values_in_their_order():
    swept("ls", [5, 40, -10, 2.5], slope=0)
    swept("mine", [5, 40, -10, 2.5], slope=0.5)
    summary = summary_of()
    assert summary.splits == ["my-snr--10", "my-snr-2.5", "my-snr-5", "my-snr-40"]
    [sweep] = summary.sweeps
    assert sweep.name == "my-snr"
    scores, gains = figures.sweep_figure(summary, sweep, LOOKS).axes
    assert len(scores.lines) == 2 and gains.get_xlabel() == "SNR (dB)"
    np.testing.assert_allclose(
        gains.lines[0].get_xydata().T, [[-10, 2.5, 5, 40], [-5, 1.25, 2.5, 20]]
    )


def test_kinds_of_device_are_not_joined_and_their_shared_scenes_count_once():
    swept("mine", ["phone", "a-ring"], slope=0)
    summary = summary_of()
    [axes] = figures.sweep_figure(summary, summary.sweeps[0], LOOKS).axes
    assert [line.get_linestyle() for line in axes.lines] == ["None"]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["a-ring", "phone"]
    one, both = (summary.estimates("mine", summary.splits[:count])["mse"] for count in (1, 2))
    assert both == pytest.approx(one)


def cielab(colour):
    """CIE 15:2004, from sRGB under D65."""
    rgb = np.array(to_rgb(colour))
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    matrix = np.array(
        [[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]]
    )
    xyz = matrix @ linear / matrix.sum(1)
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116)
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


@pytest.mark.parametrize("shipped", [[], ["ls", "ls (shipped)", "linear", "sd", "oracle"]])
def test_all_methods_of_a_report_have_clearly_different_colours(shipped):
    names = [*shipped, *(f"seed-{number}" for number in range(24))][:24]
    looks = looks_of(names)
    colours = [cielab(looks[name]["color"]) for name in names]
    assert min(np.linalg.norm(a - b) for a, b in combinations(colours, 2)) > 20
    assert looks_of([*names[:3], "linear"])["linear"] == looks_of(["linear"])["linear"]
    assert len({str(look) for look in looks_of(map(str, range(48))).values()}) == 48
