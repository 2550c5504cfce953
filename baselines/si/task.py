"""Training ``si``."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ambibench.training.recipe import Recipe

from ..paper.geometries import Geometries, matrix_loss
from ..paper.steps import PaperStep, SIStep
from ..paper.task import PaperTask
from .network import SINetwork

RECIPES = Path(__file__).parent / "recipes"


class SITask(PaperTask):
    """Besides signals, SI can learn from the matrices of ``ls-far``."""

    recipe_type = Recipe[SIStep]
    recipe_folder = RECIPES

    def network(self) -> SINetwork:
        return SINetwork()

    def loss(self, network: Any, data: Any, spec: PaperStep) -> Tensor:
        if isinstance(data, Geometries):
            mask = torch.ones_like(data.atf[:, 0, :, 0], dtype=torch.bool)
            return matrix_loss(network.matrices(data.atf, mask), data)
        return super().loss(network, data, spec)
