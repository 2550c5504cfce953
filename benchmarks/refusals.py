"""How long `generate` takes to refuse each bad row of the tests, with memory capped at 512 MiB.

    python benchmarks/refusals.py

The peer is `ambibench --version`, which is Python's start-up and little else.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import common

sys.path.append(str(Path(__file__).parent.parent / "tests"))

from bad_rows import BAD_ROWS, cap_memory, generate_with


def main() -> None:
    times = []
    for path, value, words in BAD_ROWS:
        with tempfile.TemporaryDirectory() as folder:
            arguments = map(str, generate_with(Path(folder), path, value))
            command = [sys.executable, "-m", "ambibench", *arguments]
            start = time.perf_counter()
            done = subprocess.run(command, capture_output=True, text=True, preexec_fn=cap_memory)
            times.append(time.perf_counter() - start)
            named = all(word in done.stderr for word in words) and "Traceback" not in done.stderr
            if not named or (Path(folder) / "out").exists():
                sys.exit(f"The row with a bad {path} was not refused cleanly:\n{done.stderr}")
        print(f"{times[-1]:.2f} s  {'; '.join(words)}", flush=True)
    peer = common.command_cost("--version").seconds
    print(f"{len(times)} rows: at most {max(times):.2f} s, {max(times) / peer:.0f} times --version")


if __name__ == "__main__":
    main()
