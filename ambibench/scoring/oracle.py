"""The most that a signal-independent method could do. It sees the target, so it is no encoder."""

import numpy as np

from ambibench.acoustics.conventions import FloatArray
from ambibench.acoustics.stft import istft, stft
from ambibench.scenes.scene import Scene


def oracle_estimate(scene: Scene) -> FloatArray:
    """The mixture through the matrix that best fits this scene's target, in each bin."""
    heard, target = (
        stft(x.astype(np.float64)).swapaxes(0, 1) for x in (scene.mixture, scene.target)
    )
    inverse = np.linalg.pinv(heard @ heard.conj().mT, rcond=1e-12, hermitian=True)
    matrices = target @ heard.conj().mT @ inverse
    return istft((matrices @ heard).swapaxes(0, 1), scene.target.shape[1])
