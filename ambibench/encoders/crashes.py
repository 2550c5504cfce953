"""Saying so when a user's code ends the whole process, which no ``except`` clause can catch."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_WATCHER = "import sys; sys.stdin.read(1) or print(sys.argv[1], file=sys.stderr)"


@contextmanager
def reporting_a_crash(name: str) -> Iterator[None]:
    """A block that loads the method ``name``. If the process dies in it, the user is told.

    A second, tiny process waits on a pipe, and prints the message if the pipe closes unused. So it
    also notices ``os._exit``, and the signal of a system that has run out of memory.
    """
    message = (
        f"Error: the process crashed, or was killed, while it loaded the method {name!r}. Look for "
        "a crash in compiled code, or a lack of memory, in the method's imports and constructor. "
        "Set PYTHONFAULTHANDLER=1 to see the line."
    )
    command = [sys.executable, "-I", "-S", "-c", _WATCHER, message]
    # In a session of its own, the watcher does not get the terminal's Ctrl-C.
    watcher = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
    try:
        yield
    finally:
        watcher.communicate(b".")
