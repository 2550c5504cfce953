"""The building blocks that all parts of wiener-net share: dense layers and running means."""

from collections.abc import Mapping
from typing import Any

from .bands import Values

# Exponential forgetting factors, per frame of 16 ms. Their time constants are 31 ms, 98 ms, 0.53 s
# and 1.6 s.
FAST, MEDIUM, SLOW, SLOWEST = 0.6, 0.85, 0.97, 0.99
# This power is added to a divisor, so that digital silence gives 0 and not NaN.
TINY = 1e-30
# Attention raises or lowers a weight by a factor of at most e to this power.
_MAX_LOG_ATTENTION = 5


class Layers:
    """The layers of one part of the network, and their state for one signal.

    Args:
        ops: the module `numpy_ops` or `torch_ops`.
        weights: all tensors of the network, by name.
        prefix: what the names of this part's tensors start with, such as ``"stage0."``.
    """

    def __init__(self, ops: Any, weights: Mapping[str, Values], prefix: str = "") -> None:
        self.ops = ops
        self._weights, self._prefix = weights, prefix
        self._states: dict[str, Values] = {}

    def rewind(self) -> None:
        """Set every running mean back to zero, where it started."""
        for state in self._states.values():
            state[...] = 0

    def dense(self, name: str, *inputs: Values) -> Values:
        """Apply an affine layer to the inputs, which are concatenated along their last axis.

        The other axes of each input are broadcast to those of the first input.
        """
        layer = self._prefix + name
        weight, bias = self._weights[f"{layer}.weight"], self._weights[f"{layer}.bias"]
        return self.ops.dense(inputs, weight, bias)

    def dense_relu(self, name: str, *inputs: Values) -> Values:
        """Apply `dense`, and then a rectifier."""
        return self.ops.relu(self.dense(name, *inputs))

    def attention(self, hidden: Values, loudness: Values) -> Values:
        """Return positive weights (frame, band, head) for averages over frames and bands.

        Each weight is a learned factor times ``loudness`` (frame, band, 1), so silence has none.
        """
        ops = self.ops
        return loudness * ops.exp(_MAX_LOG_ATTENTION * ops.tanh(self.dense("emphasis", hidden) / 3))

    def smooth(self, name: str, rate: Values, values: Values) -> Values:
        """Smooth ``values`` (frame, ...) over time: y[t] = y[t-1] + rate[t] (values[t] - y[t-1]).

        The state y starts at zero. It is kept under ``name`` for the signal's next frames.
        """
        smoothed, self._states[name] = self.ops.track(rate, values, self._states.get(name))
        return smoothed

    def fading_mean(self, name: str, values: Values, forgetting: float) -> Values:
        """Return `smooth` of ``values`` (frame, band, ...) at the rate 1 - ``forgetting``."""
        return self.smooth(name, 0 * self.ops.constant(values[..., :1]) + (1 - forgetting), values)

    def update_rate(self, name: str, weight: Values, forgetting: float) -> tuple[Values, Values]:
        """Return the rate with which `smooth` gives a weighted mean, and the recent mean weight."""
        rate, mean_weight, self._states[name] = self.ops.update_rate(
            weight, forgetting, self._states.get(name)
        )
        return rate, mean_weight

    def running_mean(self, name: str, weight: Values, values: Values, forgetting: float) -> Values:
        """Return the weighted mean of ``values`` up to each frame, with exponential forgetting."""
        rate, _ = self.update_rate(f"{name}.rate", weight, forgetting)
        return self.smooth(name, rate, values)
