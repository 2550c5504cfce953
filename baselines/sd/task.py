"""Training ``sd``."""

from pathlib import Path

from ambibench.training.recipe import Recipe

from ..paper.steps import SDStep
from ..paper.task import PaperTask
from .network import SDNetwork

RECIPES = Path(__file__).parent / "recipes"


class SDTask(PaperTask):
    """SD trains on signals alone."""

    recipe_type = Recipe[SDStep]
    recipe_folder = RECIPES

    def network(self) -> SDNetwork:
        return SDNetwork()
