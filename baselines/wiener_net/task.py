"""Training wiener-net."""

from pathlib import Path

from torch import Tensor

from ambibench import AmbibenchError
from ambibench.training.processes import Process
from ambibench.training.recipe import Recipe
from ambibench.training.sources import DataSource
from ambibench.training.task import TrainingTask

from .data import Crop, WienerData, WienerStep
from .loss import step_loss
from .network import WienerNetwork


class WienerTask(TrainingTask):
    """wiener-net mixes its own scenes from both benchmarks, and validates on both."""

    recipe_type = Recipe[WienerStep]
    recipe_folder = Path(__file__).parent / "recipes"

    def network(self) -> WienerNetwork:
        return WienerNetwork()

    def recipe(self, name: str | None) -> Recipe:
        if (recipe := super().recipe(name)).bfloat16:
            raise AmbibenchError(
                f"{name}: {self.model} inverts matrices, and so cannot train in bfloat16."
            )
        return recipe

    def validation_sources(self, chosen: DataSource) -> list[DataSource]:
        if chosen.benchmark or chosen.plan:
            raise AmbibenchError(
                f"{self.model} trains on a mix of its own, from both benchmarks. Leave out "
                "--benchmark and --plan."
            )
        return [DataSource(chosen.corpora, benchmark) for benchmark in ("v1", "v2")]

    def data(self, recipe: Recipe, chosen: DataSource, process: Process) -> WienerData:
        return WienerData(recipe, chosen.corpora, process)

    def loss(self, network: WienerNetwork, data: list[Crop], spec: WienerStep) -> Tensor:
        return step_loss(network, data, spec.levels)
