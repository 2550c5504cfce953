"""The strongest fixed filter here that needs only the ATFs: a control for what learning adds."""

from ambibench import Array
from ambibench.acoustics.long_window import LINEAR_NOISE_RATIO, diffuse_field_matrices

from .long_window import LongWindowEncoder
from .ls import Processor, fixed_matrices


class Linear(LongWindowEncoder):
    """Least squares on the ATFs carried to plane waves, with a 32 ms window.

    It is the Wiener filter for a diffuse field and uncorrelated errors at the microphones.
    """

    uses_geometry = False
    any_rate = True
    max_order = 7
    parameters = 0
    training_data = "none; its regularisation was chosen on val and v2-val"
    _noise_ratio = LINEAR_NOISE_RATIO

    def processor(self, array: Array) -> Processor:
        return fixed_matrices(diffuse_field_matrices(array, self._noise_ratio))
