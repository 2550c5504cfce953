"""Saying why no task finishes: no worker is left, all are paused, or a scene takes very long."""

import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from ambibench.console import note
from ambibench.errors import listing

Answer = TypeVar("Answer")

PATIENCE_SECONDS = 40
_REPEAT_SECONDS = 600
_ANSWER_SECONDS = 5
_TASKS_NAMED = 4


@dataclass
class _Step:
    name: str
    start: float


_steps: dict[int, _Step] = {}
"""On a worker: what each thread is doing, and since when."""


@contextmanager
def working_on(step: str) -> Iterator[None]:
    """A step of a task, such as one scene. A task whose steps keep changing is not stalled."""
    thread = threading.get_ident()
    outer, _steps[thread] = _steps.get(thread), _Step(step, time.monotonic())
    try:
        yield
    finally:
        if outer:
            _steps[thread] = _Step(outer.name, time.monotonic())
        else:
            del _steps[thread]


def _steps_and_ages() -> list[tuple[str, float]]:
    """Each running step and its age in seconds. One that is in numba's compiler counts as new."""
    for thread, frame in sys._current_frames().items():
        modules = (each.f_globals.get("__name__") for each, _ in traceback.walk_stack(frame))
        if (step := _steps.get(thread)) and "numba.core.compiler_lock" in modules:
            step.start = time.monotonic()
    return [(step.name, time.monotonic() - step.start) for step in list(_steps.values())]


def _worker_states(dask_scheduler: Any) -> list[str]:
    return [worker.status.name for worker in dask_scheduler.workers.values()]


class StallWatch:
    """Tells the user about a cluster that stands still. The run goes on, since it may recover."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self.moved()

    def moved(self) -> None:
        """Record that a task has finished."""
        self._next_look = time.monotonic() + PATIENCE_SECONDS

    def look(self, pending: Mapping[Any, object]) -> None:
        """Call this often while waiting for the ``pending`` tasks."""
        if time.monotonic() < self._next_look:
            return
        states = _in_time(lambda: self._client.run_on_scheduler(_worker_states))
        answers = _in_time(lambda: self._client.run(_steps_and_ages)) if states else None
        steps = [step for each in (answers or {}).values() for step in each]
        youngest = min((age for _, age in steps), default=PATIENCE_SECONDS)
        if youngest < PATIENCE_SECONDS:
            self._next_look = time.monotonic() + PATIENCE_SECONDS - youngest
            return
        # A worker that is stuck in compiled code cannot say what it is doing.
        names = [step for step, _ in steps] or [str(task) for task in pending.values()]
        note(f"Nothing has finished for {PATIENCE_SECONDS} s or more. {_cause(states, names)}")
        self._next_look = time.monotonic() + _REPEAT_SECONDS


def _cause(worker_states: list[str] | None, running: list[str]) -> str:
    """A sentence on why nothing has finished, from what the workers are doing."""
    if worker_states is None:
        return "The scheduler does not answer. Check its machine and the network."
    if not worker_states:
        return (
            "No workers are left. The run waits for new ones; look in the old ones' logs for why "
            "they ended."
        )
    if all(state == "paused" for state in worker_states):
        return (
            "Dask has paused all workers, because they are near their memory limit. Start fewer "
            "workers on each machine, or raise their --memory-limit."
        )
    heading = "This work is slow, or it hangs. Ctrl-C stops the run, and keeps what is finished:"
    return listing(heading, running, _TASKS_NAMED)


def _in_time(ask: Callable[[], Answer]) -> Answer | None:
    """The cluster's answer, or None if it fails to give one within a few seconds."""
    answers = []

    def wait_for_answer() -> None:
        with suppress(Exception):
            answers.append(ask())

    thread = threading.Thread(target=wait_for_answer, daemon=True)
    thread.start()
    thread.join(_ANSWER_SECONDS)
    return answers[0] if answers else None
