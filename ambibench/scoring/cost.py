"""Timing an encoder against ``ls``, on the same scenes and in the same process.

CPU time does not count the waits of a busy machine, and the ratio cancels much of what is left.
"""

import multiprocessing
import os
import sys
import time
from copy import deepcopy
from multiprocessing.process import BaseProcess

from ambibench.acoustics.format import Format
from ambibench.encoders.registry import load_encoder
from ambibench.scenes.scene import Scene
from ambibench.scoring.estimators import Estimator, estimator_of

REFERENCE = "ls"


def cpu_seconds() -> float:
    """The CPU time of this process and its children.

    On a Dask worker that runs several tasks at once, it is that of this thread alone.
    """
    if sys.platform == "win32":  # Its CPU clocks tick too seldom to see one run of `ls`.
        return time.perf_counter()
    if _shares_its_process():
        return time.thread_time()
    pool = sum(map(_seconds_of, multiprocessing.active_children()))
    finished = os.times()
    return time.process_time() + pool + finished.children_user + finished.children_system


def _seconds_of(child: BaseProcess) -> float:
    import psutil

    try:
        times = psutil.Process(child.pid).cpu_times()
    except psutil.Error:
        return 0.0
    return float(times.user + times.system)


def _shares_its_process() -> bool:
    """Whether this is a Dask worker that runs several tasks at once."""
    if "distributed" not in sys.modules:
        return False
    from distributed import get_worker

    try:
        return bool(get_worker().state.nthreads > 1)
    except ValueError:
        return False


class ReferenceTimer:
    """Times ``ls`` on the scenes that one estimator is timed on, in the same thread."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self._reference = estimator_of(load_encoder(REFERENCE), REFERENCE)
        self._warm: set[tuple[int, Format]] = set()

    def reference_seconds(self, scene: Scene, *, warm_up: bool) -> float | None:
        """Return the CPU time of ``ls`` on the scene that the estimator will run on next.

        The first scene of each shape gives None, because the estimator may import or compile then.
        With ``warm_up``, the estimator first runs on a copy of that scene, so the scene is timed.
        """
        if (shape := (len(scene.mixture), scene.format)) not in self._warm:
            self._warm.add(shape)
            self._reference(scene)
            if not warm_up:
                return None
            self._estimator(deepcopy(scene))
        start = cpu_seconds()
        self._reference(scene)
        return cpu_seconds() - start
