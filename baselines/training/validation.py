"""Scoring a network on ``val`` while it trains."""

from pathlib import Path

import numpy as np
import torch

from ambibench import metrics
from ambibench.training import ValidationDataset

from ..ls import StaticLS
from .on_device import DeviceEncoder, Network


class Validation:
    def __init__(self, corpora: Path | None, scenes: int) -> None:
        self._scenes = ValidationDataset(corpora, scenes)

    def gain(self, network: Network, device: torch.device) -> float:
        """Mean SI-SDR over that of LS, in dB, on whole scenes and all bins."""
        gains = []
        for index in range(len(self._scenes)):
            scene = self._scenes[index]
            estimates = [
                encoder.encode(scene.mixture, scene.array)
                for encoder in (DeviceEncoder(network, device), StaticLS())
            ]
            if not np.isfinite(estimates[0]).all():
                return -np.inf
            ours, static = (metrics.si_sdr(estimate, scene.target) for estimate in estimates)
            gains.append(ours - static)
        return float(np.mean(gains))
