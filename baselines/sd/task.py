"""Training ``sd``."""

from pathlib import Path
from typing import Any

from torch import Tensor

from ambibench.training.recipe import Recipe

from ..paper.steps import PaperStep, SDStep
from ..paper.task import PaperTask
from .network import SDNetwork

RECIPES = Path(__file__).parent / "recipes"


class SDTask(PaperTask):
    """A step may leave the first layer of SD's ATF branch frozen, which saves time."""

    recipe_type = Recipe[SDStep]
    recipe_folder = RECIPES

    def network(self) -> SDNetwork:
        return SDNetwork()

    def loss(self, network: Any, data: Any, spec: PaperStep) -> Tensor:
        network.directional.mlp[0].requires_grad_(not spec.frozen)
        return super().loss(network, data, spec)
