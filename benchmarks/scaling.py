"""How `generate` and `score` scale with workers and with scenes, timed as whole commands.

    python benchmarks/scaling.py

The large run is the five test splits, scored with `ls`; the small one is 32 scenes of each. The
peer is the same scoring in plain processes with no Dask, which shows what a second core is worth.
"""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import common

import ambibench

RUNS = {"160 scenes": (2, 32), "1,638 scenes": (2, None), "1,638 scenes, one worker": (1, None)}


def two_plain_processes(data: Path) -> float:
    """Their throughput over one's, in short turns so that both meet the same drift of speed."""
    with ProcessPoolExecutor(2) as pool:

        def turn(processes: int) -> float:
            work = pool.map(ambibench.score, ["ls"] * processes, [data] * processes)
            return common.seconds(lambda: list(work))

        turn(2)
        alone, together = map(sum, zip(*((turn(1), turn(2)) for _ in range(3)), strict=True))
    return 2 * alone / together


def main() -> None:
    costs: dict[str, list[common.Cost]] = {"generate": [], "score": []}
    for label, (workers, limit) in RUNS.items():
        with tempfile.TemporaryDirectory() as folder:
            data, options = Path(folder) / "data", ["--workers", workers]
            cut = ["--limit", limit] if limit else []
            costs["generate"].append(common.command_cost("generate", "--out", data, *options, *cut))
            scoring = "score", "--method", "ls", "--data", data, "--out", Path(folder) / "results"
            costs["score"].append(common.command_cost(*scoring, *options))
            disk = sum(path.stat().st_size for path in data.rglob("*")) / 1e9
            if limit:
                print(f"two plain processes: {two_plain_processes(data):.2f} times as fast as one")
        for command, (*_, cost) in costs.items():
            print(
                f"{command}, {label}: {cost.seconds:.1f} s; largest process "
                f"{cost.largest_process_mb:.0f} MB, all {cost.all_processes_mb:.0f} MB; "
                f"{disk:.2f} GB",
                flush=True,
            )
    for command, (small, large, alone) in costs.items():
        print(
            f"{command}: two workers are {alone.seconds / large.seconds:.2f} times as fast as one; "
            f"ten times the scenes take {large.seconds / small.seconds:.1f} times the time and "
            f"{large.all_processes_mb / small.all_processes_mb:.2f} times the memory"
        )


if __name__ == "__main__":
    main()
