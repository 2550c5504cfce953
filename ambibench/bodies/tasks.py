"""What a worker does for `ambibench body`. It needs no library for meshes."""

import threading
from dataclasses import dataclass

import numpy as np

from ambibench.acoustics.conventions import (
    SPEED_OF_SOUND,
    ComplexArray,
    FloatArray,
    fibonacci_directions,
)
from ambibench.bodies.solver import Scatterer, solver_bytes
from ambibench.cluster import use_one_thread
from ambibench.memory import needing_memory

_thread = threading.local()


@dataclass(frozen=True, repr=False, eq=False)
class FrequencyTask:
    """One frequency, in hertz, for that many Fibonacci ``directions``.

    ``problem`` is a hash of all but the frequency. The other fields are those of a `Scatterer`.
    """

    problem: str
    corners: FloatArray
    microphones: FloatArray
    first_resonance: float
    frequency: float
    directions: int

    @property
    def wavenumber(self) -> float:
        return 2 * np.pi * self.frequency / SPEED_OF_SOUND

    @property
    def name(self) -> str:
        """That of the file which keeps the result."""
        return f"{self.problem}-{self.frequency:.6f}-hz.npy"

    def __repr__(self) -> str:
        return f"{self.frequency:.0f} Hz, on {len(self.corners):,} triangles"


def solve_frequency(task: FrequencyTask) -> ComplexArray:
    """The responses as complex64 (microphone, direction)."""
    use_one_thread()
    is_new = getattr(_thread, "problem", None) != task.problem
    if is_new:
        _thread.problem = _thread.scatterer = None
    size = solver_bytes(len(task.corners), task.directions) if is_new else 0
    with needing_memory(size, f"Solving {task}", "Lower --sample-rate, or run fewer workers."):
        if is_new:
            _thread.scatterer = Scatterer(task.corners, task.microphones, task.first_resonance)
            _thread.problem = task.problem
        responses = _thread.scatterer.responses(
            task.wavenumber, fibonacci_directions(task.directions)
        )
    return responses.astype(np.complex64)
