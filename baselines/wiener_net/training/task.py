"""Training a member of the wiener-net family."""

from pathlib import Path

import torch
from torch import Tensor

from ambibench import AmbibenchError
from ambibench.encoders.checkpoints import read_checkpoint
from ambibench.training.processes import Process
from ambibench.training.recipe import Recipe
from ambibench.training.sources import DataSource
from ambibench.training.task import TrainingTask

from ..design import Design
from .data import Crop, WienerData
from .loss import WienerStep, crop_loss
from .network import WienerNetwork


class WienerTask(TrainingTask):
    """The family mixes its own scenes from both benchmarks, and validates on both.

    Args:
        model: the member's name.
        design: its parts.
        start: the checkpoint that its training starts from, or None for random weights.
    """

    recipe_type = Recipe[WienerStep]
    recipe_folder = Path(__file__).parents[1] / "recipes"

    def __init__(self, model: str, design: Design, start: Path | None = None) -> None:
        super().__init__(model)
        self._design, self._start = design, start

    def network(self) -> WienerNetwork:
        """A network with random weights, but for those that the starting checkpoint has."""
        network = WienerNetwork(self._design)
        if self._start:
            network.start_from(read_checkpoint(self._start)[0])
        return network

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
        return WienerData(recipe, self._design, chosen.corpora, process)

    def loss(self, network: WienerNetwork, data: list[Crop], spec: WienerStep) -> Tensor:
        losses = [crop_loss(network(crop.mixture, crop.bands), crop, spec) for crop in data]
        return torch.stack(losses).mean()
