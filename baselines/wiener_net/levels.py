"""Features of each band's level. They show onsets and noise, but not the signal's overall level."""

from .bands import SINGLE_BINS, Bands, Values
from .layers import FAST, SLOW, SLOWEST, TINY, Layers

LEVEL_FEATURES = 12
# No power counts as less than this share of the broadband power (-90 dB). A nearly empty band would
# otherwise dominate the means of logarithms.
_POWER_FLOOR = 1e-9


def level_features(layers: Layers, powers: Values, bands: Bands) -> tuple[Values, Values]:
    """Compare each band's level with its own past, with the other bands and with its noise.

    Args:
        layers: where the running means are kept.
        powers: the power of each mode (frame, band, mode), in all bands or in the lowest ones.
        bands: the array's tables.

    Returns:
        The features (frame, band, `LEVEL_FEATURES`), which are clipped logarithms of power ratios.
        The loudness (frame, band, 1), which is the amplitude relative to the band's recent past.
    """
    ops, band_count = layers.ops, powers.shape[1]
    # The last axis holds the mean power of the microphones, of the modes, and of the weakest modes.
    mean_powers = ops.by_band(powers, bands.power_averages[:band_count])
    level = mean_powers[..., :1]
    across_bands = bands.broadband[None, :band_count] / bands.broadband[:band_count].sum()
    broadband_level = across_bands @ level
    # This weight is 0 in digital silence and 1 otherwise, so the means stand still in silence.
    is_active = broadband_level / (broadband_level + TINY)
    log_powers = ops.log(mean_powers + (_POWER_FLOOR * broadband_level + TINY))
    log_level = log_powers[..., :1]
    fast_level = layers.running_mean("level.fast", is_active, level, FAST)
    slow_level = layers.running_mean("level.slow", is_active, level, SLOWEST)
    usual_log_powers = layers.running_mean("level.usual", is_active, log_powers, SLOW)
    references = [
        log_powers[..., 1:],
        usual_log_powers,
        ops.log(fast_level + TINY),
        ops.log(slow_level + TINY),
        ops.log(broadband_level + TINY),
        ops.log(across_bands @ slow_level + TINY),
        across_bands @ log_powers[..., ::2],
        # At low frequencies, the weakest modes hold little but sensor noise.
        ops.mean(usual_log_powers[:, None, :SINGLE_BINS, 2]),
    ]
    features = (ops.joined(references) - log_level) / 4
    return features.clip(-4, 4), (level / (slow_level + TINY)) ** 0.5
