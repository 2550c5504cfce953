"""Training SI or SD on the scenes of v1."""

from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from ambibench import AmbibenchError
from ambibench.training.optimizers import named_optimizers
from ambibench.training.processes import Process
from ambibench.training.recipe import Recipe
from ambibench.training.sources import DataSource
from ambibench.training.task import StepData, TrainingTask

from .crops import PaperData
from .losses import step_loss
from .steps import PaperStep
from .torch_layers import PaperNetwork


class PaperTask(TrainingTask):
    """The data and the losses that ``si`` and ``sd`` share."""

    def validation_sources(self, chosen: DataSource) -> list[DataSource]:
        if chosen.plan or chosen.benchmark not in (None, "v1"):
            raise AmbibenchError(
                f"{self.model} trains only on benchmark v1. For v2 or a plan, train "
                f"{self.model}-devices, which is the same network."
            )
        return [DataSource(chosen.corpora, "v1")]

    def data(self, recipe: Recipe, chosen: DataSource, process: Process) -> StepData:
        return PaperData(recipe, chosen.corpora, process)

    def loss(self, network: PaperNetwork, data: Any, spec: PaperStep) -> Tensor:
        network.freeze(spec.frozen)
        return step_loss(network, data, spec)

    def optimizers(self, network: nn.Module, recipe: Recipe) -> list[Optimizer]:
        assert isinstance(network, PaperNetwork)
        return named_optimizers(recipe.optimizer, network, network.rate_share)
