"""From a device's SOFA file to a ranking of the encoders for it.

The scenes are rendered through the device's own responses, with some sensor noise:

    python examples/rank_for_device.py device.sofa --order 2 --corpus librispeech

Speech needs `ambibench download --split val` first. The default sounds are synthetic, and need no
download.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd

METHODS = ("ls", "linear", "diffuse-eq", "wiener-net-2", "wiener-net-ears")
CORPORA = ("synthetic", "white", "librispeech", "esc50")
PLAN = """\
split = "device"
scenes = {scenes}
format.order = {order}
array.file = {file}
sources.corpus = "{corpus}"
"""


def ambibench(*arguments):
    print("This script now runs: ambibench", *arguments, file=sys.stderr)
    command = [sys.executable, "-m", "ambibench", *map(str, arguments)]
    if status := subprocess.run(command, stdout=subprocess.DEVNULL).returncode:
        sys.exit(status)  # The command has said why.


def rank(sofa, out, scenes=100, order=1, corpus="synthetic", methods=METHODS):
    """The methods' mean scores, best waveform first. The report is out/results/report.html."""
    out.mkdir(parents=True, exist_ok=True)
    file = json.dumps(str(sofa.absolute()), ensure_ascii=False)  # Quoted, as TOML wants it.
    plan = PLAN.format(scenes=scenes, order=order, file=file, corpus=corpus)
    (out / "device.toml").write_text(plan, "utf-8")
    ambibench("plan", out / "device.toml", "--out", out / "device.jsonl")
    ambibench("generate", "--manifest", out / "device.jsonl", "--out", out / "data")
    choices = [f"--method={method}" for method in methods]
    ambibench("score", *choices, "--data", out / "data", "--out", out / "results")
    table = pd.read_csv(out / "results/tables.csv", index_col="method")
    columns = ["si_sdr_joint", "direction_error", "magnitude_error"]
    return table[columns].sort_values(columns[0], ascending=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Rank the encoders for one device.")
    parser.add_argument("sofa", type=Path)
    parser.add_argument("--out", type=Path, default=Path("device-ranking"))
    parser.add_argument("--scenes", type=int, default=100)
    parser.add_argument("--order", type=int, default=1)
    parser.add_argument("--corpus", choices=CORPORA, default="synthetic")
    print(rank(**vars(parser.parse_args())).round(2))
