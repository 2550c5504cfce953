"""Recording the NumPy calls of a function once, and replaying them on new input.

On a single frame, the model spends most of its time in Python: in calling functions, making views
and allocating arrays. A recording keeps only the calls that compute something, each bound to the
arrays that it reads and writes. So the model stays one definition, and needs no compiled copy.

The function must take the same steps for every input of one shape, and must change its state only
in place. A `Recorded` array cannot be converted or tested, so a branch on its values raises an
error while it is recorded.
"""

import operator
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

Steps = list[Callable[[], Any]]


class Replay:
    """A ``function`` of one array, which this runs once on ``example`` in order to record it.

    Attributes:
        result: the output of the latest run. The next run overwrites it.
    """

    def __init__(self, function: Callable[[Any], Any], example: np.ndarray) -> None:
        self._input = example.copy()
        self._steps: Steps = []
        self.result: np.ndarray = function(Recorded(self._input, self._steps)).array

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Run the recorded calls on ``values`` of the example's shape, and return `result`."""
        self._input[...] = values
        for step in self._steps:
            step()
        return self.result


def recordable(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Let a compiled ``kernel``, which knows only real arrays, take `Recorded` ones too."""

    @wraps(kernel)
    def call(*arguments: Any) -> Any:
        for argument in arguments:
            if isinstance(argument, Recorded):
                return argument.record(kernel, *arguments)
        return kernel(*arguments)

    return call


class Recorded(NDArrayOperatorsMixin):
    """Stands for an ``array``, and appends every computation with it to ``steps``."""

    def __init__(self, array: np.ndarray, steps: Steps) -> None:
        self.array, self._steps = array, steps

    def record(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Call ``function``, and keep a step that writes the same results again."""
        call = partial(function, *map(_unwrapped, arguments), **options)
        result = call()
        if result is None:
            self._steps.append(call)
            return None
        if isinstance(result, tuple):
            self._steps.append(partial(_copy_results, call, result))
            return tuple(Recorded(part, self._steps) for part in result)
        if function in _WITH_OUT or isinstance(getattr(function, "__self__", None), np.ufunc):
            self._steps.append(partial(call, out=result))
        elif not np.may_share_memory(result, self.array):  # A view stays up to date by itself.
            self._steps.append(lambda: np.copyto(result, call()))
        return Recorded(result, self._steps)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__":
            return self.record(getattr(ufunc, method), *inputs, **options)
        (out,) = options.pop("out", [None])
        if isinstance(out, np.ndarray):
            raise TypeError("A recording would lose track of a result in a plain array.")
        typed = _unwrapped(inputs)
        result = ufunc(*typed, out=_unwrapped(out), **options)
        if not ufunc.signature:
            # NumPy is much quicker where it need not convert or broadcast, so constants are
            # prepared once.
            typed = [
                given.array if isinstance(given, Recorded) else _like(result, given)
                for given in inputs
            ]
        self._steps.append(partial(ufunc, *typed, out=result, **options))
        return Recorded(result, self._steps)

    def __array_function__(self, function: Any, _types: Any, arguments: Any, options: Any) -> Any:
        return self.record(function, *arguments, **options)

    def __getitem__(self, index: Any) -> Any:
        return self.record(operator.getitem, self, index)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # Such as __array_interface__, which would leak the array.
            raise AttributeError(name)
        found = getattr(self.array, name)
        if callable(found):
            return partial(self.record, getattr(np.ndarray, name), self)
        return self.record(getattr, self, name) if isinstance(found, np.ndarray) else found

    def __len__(self) -> int:
        return len(self.array)

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("A recording cannot depend on the values of an array.")

    __bool__ = __array__


# These write straight into their result, which saves a copy.
_WITH_OUT = (np.concatenate, np.ndarray.take)


def _like(result: np.ndarray, constant: Any) -> np.ndarray:
    """A ``constant`` with the type of the ``result``, and with its shape unless it is a number."""
    constant = np.asarray(constant, result.dtype)
    return np.broadcast_to(constant, result.shape).copy() if constant.ndim else constant


def _unwrapped(value: Any) -> Any:
    """The ``value`` with the real array in place of each `Recorded` one."""
    if isinstance(value, list | tuple):
        return type(value)(map(_unwrapped, value))
    return value.array if isinstance(value, Recorded) else value


def _copy_results(call: Callable[[], tuple[np.ndarray, ...]], kept: tuple[np.ndarray, ...]) -> None:
    for place, result in zip(kept, call(), strict=True):
        place[...] = result
