"""Stopping cleanly on Ctrl-C, and on the SIGTERM that a cluster's scheduler sends."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class Terminated(KeyboardInterrupt):
    """SIGTERM has arrived. All that cleans up after Ctrl-C cleans up after this too."""


@contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    """A block in which the first SIGTERM raises `Terminated`. Later ones let the clean-up run."""
    process, is_stopping = os.getpid(), False

    def stop(*_: object) -> None:
        nonlocal is_stopping
        if os.getpid() != process:  # A forked child inherits the handler, and should just end.
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.raise_signal(signal.SIGTERM)
        elif not is_stopping:
            is_stopping = True
            raise Terminated

    with _handling_sigterm(stop):
        yield


@contextmanager
def starting_workers() -> Iterator[None]:
    """A block that is not interrupted: Ctrl-C and SIGTERM take effect when it ends.

    Threads started here, and the workers that they start, leave Ctrl-C to the main thread for good.
    """
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # Starting it later would lift the mask.
    arrived = []
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        # Workers would inherit a mask on SIGTERM, and could then not be ended.
        with _handling_sigterm(lambda *_: arrived.append(True)):
            yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
        if arrived:
            signal.raise_signal(signal.SIGTERM)


@contextmanager
def _handling_sigterm(handler: Callable[..., Any]) -> Iterator[None]:
    """A block in which ``handler`` gets SIGTERM, where Python allows that."""
    before = signal.getsignal(signal.SIGTERM)
    # Python lets only the main thread set a handler, and cannot restore one that it did not set.
    if threading.current_thread() is not threading.main_thread() or before is None:
        yield
        return
    signal.signal(signal.SIGTERM, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
