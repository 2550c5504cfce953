"""Notes and progress. Both go to standard error, which leaves standard output to results."""

import io
import re
import shlex
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, redirect_stderr

Advance = Callable[[int], None]

_LOG_INTERVAL_SECONDS = 20


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def remark(text: str) -> None:
    """A `note` on the user's input, which starts with "Note:" unless it is a warning."""
    note(text if text.startswith("Warning") else f"Note: {text}")


def silenced() -> AbstractContextManager[object]:
    """A block in which notes and progress go nowhere."""
    return redirect_stderr(io.StringIO())


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 scene" or "1,200 scenes"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def in_words(names: Sequence[str]) -> str:
    """The names as a sentence lists them.

    >>> in_words(["ls", "si", "sd"])
    'ls, si and sd'
    """
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def format_size(size: float) -> str:
    if size >= 1e9:
        return f"{size / 1e9:,.1f} GB"
    return f"{size / 1e6:.0f} MB" if size >= 1e6 else f"{size / 1e3:.0f} kB"


def quoted_for_shell(text: str) -> str:
    """One argument of a printed command, for a POSIX shell, PowerShell and cmd.exe alike.

    All three take double quotes, whereas cmd.exe would keep single ones.
    """
    if re.fullmatch(r"[\w./:@+-]+", text):
        return text
    if sys.platform != "win32" and re.search(r"[$`!\\]", text):  # Special even in double quotes.
        return shlex.quote(text)
    return '"' + text.replace('"', '\\"') + '"'


@contextmanager
def progress(label: str, total: int | None) -> Iterator[Advance]:
    """A bar on a terminal, or a line now and then in a log.

    Call the result with each amount of work done. ``total`` is None if it is unknown.
    """
    if not sys.stderr.isatty():
        yield _log_progress(label, total)
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(escape(label), total=total)
        yield lambda amount: bar.advance(task, amount)


def _log_progress(label: str, total: int | None) -> Advance:
    """Progress for a log file: a line now and then, in place of a bar."""
    done, last = 0, time.monotonic()

    def advance(amount: int) -> None:
        nonlocal done, last
        done += amount
        if time.monotonic() - last > _LOG_INTERVAL_SECONDS:
            last = time.monotonic()
            note(f"{label}: {done:,}" + ("" if total is None else f" of {total:,}"))

    return advance
