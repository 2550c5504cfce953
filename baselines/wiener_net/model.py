"""The one definition of wiener-net. It runs on NumPy's arrays and on PyTorch's tensors alike.

In each band and frame, the microphones' spectra x pass through the multichannel Wiener filter

    Y diag(p) Hᴴ R⁻¹,   where R = H diag(p) Hᴴ + λI.

H holds the ATFs and Y the spherical harmonics, with one column h or y for each direction of the
grid. A network estimates each direction's share p of the power, and the noise floor λ. The steps:

1. Calibrate the microphones (`calibration`).
2. Whiten x, which gives the *modes*, and take their sample covariance C in each band (`bands`).
3. Estimate p and λ from a steered response power map of C (`stage`).
4. Estimate them again, from the map of an adaptive beamformer that uses the first estimate.
5. Apply the Wiener filter, and restore some of the level that it takes away.

Values are laid out (frame, band, ...), and Hermitian matrices are packed as `Bands` describes.

In all of these modules, the bare numbers around a feature keep its logarithm finite and bring it to
about ±1. The weights were trained with those numbers, so none of them can change.
"""

from collections.abc import Mapping
from typing import Any

from .bands import Bands, Values
from .calibration import calibrate
from .layers import TINY, Layers
from .levels import level_features
from .stage import SoundField, estimate_field

STAGES = 2
# The gain that restores the level is 1 / (explained power) to an exponent from 0 to this limit. At
# the limit, the output has the power that the model expects of the target.
_MAX_RESTORING_EXPONENT = 0.5
# This is added to the explained power, which limits that gain to about 15 dB.
_EXPLAINED_FLOOR = 0.03


class Model:
    """Encodes one signal's frames in order, and keeps the running means between calls.

    Args:
        ops: the module `numpy_ops` or `torch_ops`, to suit the weights and the tables.
        weights: the tensors of `WienerNetwork`, by name.
    """

    def __init__(self, ops: Any, weights: Mapping[str, Values]) -> None:
        self._ops, self._weights = ops, weights
        self._layers = Layers(ops, weights)
        self._stages = [Layers(ops, weights, f"stage{number}.") for number in range(STAGES)]
        self.forget_microphones()

    def forget_microphones(self) -> None:
        """Start the calibration anew. Call this before frames from another set of microphones."""
        self._calibration = Layers(self._ops, self._weights, "gains.")

    def __call__(self, spectra: Values, bands: Bands) -> Values:
        """Encode the next spectra (frame, bin, microphone) as Ambisonics (frame, bin, channel)."""
        ops = self._ops
        gains, calibration_features = calibrate(self._calibration, spectra, bands)
        modes = ops.by_band(spectra * gains, bands.whitening)
        field = self._sound_field(ops.constant(modes), calibration_features, bands)
        return ops.filtered(self._filters(field, bands), modes, bands)

    def _sound_field(self, modes: Values, calibration_features: Values, bands: Bands) -> SoundField:
        """Estimate p and λ from the ``modes`` (frame, bin, mode), in `STAGES` stages."""
        ops, (first_stage, *later_stages) = self._ops, self._stages
        covariance, powers = ops.covariances(modes, bands)
        levels, loudness = level_features(self._layers, powers, bands)
        context = [levels, bands.features, calibration_features[:, None]]
        hidden = self._layers.dense_relu("input", *context)

        covariance = covariance / (powers.sum(-1)[..., None] + TINY)  # Its trace is now 1.
        power_map = self._steered_power(covariance, bands)
        field = estimate_field(first_stage, power_map, loudness, hidden, context, None, bands)
        for stage in later_stages:
            power_map, misfit = self._adaptive_power(covariance, field, bands)
            feedback = [ops.log(misfit + 1e-3), ops.log(field.noise_floor) / 4 + 1.5]
            field = estimate_field(
                stage, power_map, loudness, field.hidden, [*context, *feedback], field, bands
            )
        return field

    def _steered_power(self, covariance: Values, bands: Bands) -> Values:
        """Return the steered response power hᴴ C h / hᴴh, as (frame, band, direction)."""
        return self._quadratic_forms(covariance, bands) * bands.inverse_norms

    def _adaptive_power(
        self, covariance: Values, field: SoundField, bands: Bands
    ) -> tuple[Values, Values]:
        """Measure how much of C each direction explains, once C is whitened by the model's R.

        The ratio is that of a step of sparse Bayesian learning (Gerstoft et al., 2016).

        Returns:
            The map hᴴ R⁻¹ C R⁻¹ h / (hᴴ R⁻¹ h · tr(R⁻¹ C)), as (frame, band, direction).
            The misfit tr(R⁻¹ C), as (frame, band, 1), which is large where R explains C badly.
        """
        model_covariance = self._model_covariance(field, bands)
        precision, weighted, misfit = self._ops.whitened(model_covariance, covariance)
        observed = self._quadratic_forms(weighted, bands)
        expected = self._quadratic_forms(precision, bands)
        return observed / (expected + 1e-6), misfit

    def _quadratic_forms(self, matrices: Values, bands: Bands) -> Values:
        """Return hᴴ M h (frame, band, direction) for packed ``matrices`` M (frame, band, mode²)."""
        return self._ops.by_band(matrices, bands.outer.mT)

    def _model_covariance(self, field: SoundField, bands: Bands) -> Values:
        """Return R = H diag(p) Hᴴ + λI in terms of the modes, packed as (frame, band, mode²)."""
        of_sound = self._ops.by_band(field.shares, bands.outer)
        return self._ops.plus_diagonal(of_sound, field.noise_floor * bands.noise)

    def _filters(self, field: SoundField, bands: Bands) -> Values:
        """Return Y diag(p) Hᴴ R⁻¹ times each order's gain, as (frame, band, channel, mode)."""
        ops = self._ops
        cross_covariance = ops.by_band(field.shares, bands.cross)
        filters, explained = ops.wiener(self._model_covariance(field, bands), cross_covariance)
        order_gains = self._order_gains(field.hidden, explained, bands)
        channel_gains = ops.complex_matmul(order_gains, bands.channel_orders.mT + 0j)
        return filters * channel_gains[..., None]

    def _order_gains(self, hidden: Values, explained: Values, bands: Bands) -> Values:
        """Return a complex gain (frame, band, order) for each Ambisonic order.

        A Wiener filter mutes what it cannot predict, and the gain's magnitude gives part of that
        level back. Its phase allows for sources that are too close to send plane waves.

        Args:
            hidden: the last stage's activations, (frame, band, unit).
            explained: the power that the filter is expected to give each channel, as
                (frame, band, channel). In SN3D, an order's powers add up to 1 if nothing is muted.
            bands: the array's tables.
        """
        ops, orders = self._ops, bands.channel_orders.shape[1]
        # The controls, from -1 to 1, are the exponent of order 0, the exponent that all higher
        # orders share, and the closeness of the source.
        controls = ops.tanh(self._layers.dense("output", hidden))
        middle = _MAX_RESTORING_EXPONENT / 2
        exponents = (middle + middle * controls[..., :2])[..., [0] + [1] * (orders - 1)]
        by_order = abs(explained @ bands.channel_orders)
        log_explained = ops.log((by_order + _EXPLAINED_FLOOR) / (1 + _EXPLAINED_FLOOR))
        magnitudes = ops.exp(-exponents * log_explained)
        return magnitudes * (1 + 1j * controls[..., 2:] * bands.near_field_phase)
