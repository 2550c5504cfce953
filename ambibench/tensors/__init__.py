"""Scenes, transforms and weights as PyTorch tensors, for training and for running networks.

Importing this package says what to install if PyTorch is missing.
"""

from ambibench.errors import AmbibenchError

try:
    import torch  # noqa: F401
except ModuleNotFoundError:
    raise AmbibenchError(
        "Training, trained PyTorch models and --device need PyTorch, which ambibench does not "
        "install. Get the build for your machine from https://pytorch.org/get-started/locally/."
    ) from None
