"""Data sets, batches and losses for training an encoder with PyTorch. See docs/training.md.

The package also holds the loop behind ``ambibench train``, which names no model.
"""

from ambibench.tensors.batches import Batch, collate
from ambibench.tensors.transforms import istft, stft
from ambibench.training.datasets import EpochDataset, ShardDataset, ValidationDataset
from ambibench.training.losses import multi_resolution_loss, si_sdr_loss
from ambibench.training.stream import SceneStream

__all__ = [
    "Batch",
    "EpochDataset",
    "SceneStream",
    "ShardDataset",
    "ValidationDataset",
    "collate",
    "istft",
    "multi_resolution_loss",
    "si_sdr_loss",
    "stft",
]
