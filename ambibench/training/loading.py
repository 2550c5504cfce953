"""Preparing each step's data in worker processes, within the limits of an ordinary machine."""

import os
import pickle
from collections.abc import Generator
from typing import Any

import torch
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from ambibench.errors import AmbibenchError
from ambibench.training.processes import processes_on_this_machine
from ambibench.training.task import StepData

_STEPS_AHEAD_PER_WORKER = 4
_MOST_DEFAULT_WORKERS = 8


def default_workers(device: torch.device) -> int:
    """One worker keeps up with a CPU. A GPU gets as many as there are spare cores, up to eight."""
    spare_cores = CPU_COUNT // processes_on_this_machine() - 1
    return max(0, min(spare_cores, 1 if device.type == "cpu" else _MOST_DEFAULT_WORKERS))


def leave_cores_to(workers: int) -> None:
    """Keep PyTorch's threads off the workers' cores, unless the user has chosen their number."""
    if workers and "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(max(1, min(torch.get_num_threads(), CPU_COUNT - workers)))


def loaded(
    data: StepData, steps: range, workers: int, device: torch.device
) -> Generator[Any, None, None]:
    """The data of each of the ``steps``, on the ``device``. The workers take the steps in turn."""
    loader = torch.utils.data.DataLoader(
        _Steps(data),
        batch_size=None,
        sampler=steps,
        collate_fn=_unchanged,
        num_workers=workers,
        prefetch_factor=_STEPS_AHEAD_PER_WORKER if workers else None,
        worker_init_fn=_use_one_thread,
        pin_memory=device.type == "cuda",
    )
    for item in loader:
        if isinstance(item, AmbibenchError):
            raise item
        yield on_device(item, device)


def on_device(data: Any, device: torch.device) -> Any:
    """A batch, or tensors in lists and named tuples, on the ``device``."""
    if isinstance(data, list):
        return [on_device(part, device) for part in data]
    if hasattr(data, "_fields"):
        return type(data)(*(on_device(part, device) for part in data))
    # Only CUDA has the pinned memory that makes a copy in the background safe and worthwhile.
    return data.to(device, non_blocking=device.type == "cuda")


class _Steps(torch.utils.data.Dataset[Any]):
    def __init__(self, data: StepData) -> None:
        self._data = data

    def __getitem__(self, step: int) -> Any:
        if torch.utils.data.get_worker_info() is None:
            return self._data[step]
        try:
            return _SentAsBytes(self._data[step])
        except AmbibenchError as error:
            # A DataLoader would raise it again with the worker's whole traceback in its message.
            return error


class _SentAsBytes:
    """Reaches the main process through the worker's pipe, and turns into its content there.

    PyTorch would put each tensor into shared memory, with a file descriptor of its own. A
    container has only 64 MB of that memory, and a process often has only 1,024 descriptors.
    """

    def __init__(self, content: Any) -> None:
        self._bytes = pickle.dumps(content, pickle.HIGHEST_PROTOCOL)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self._bytes,)


def _unchanged(item: Any) -> Any:
    return item


def _use_one_thread(_worker: int) -> None:
    threadpool_limits(1)
