"""The one list of the models that `ambibench train` makes. Importing it loads no PyTorch."""

from pkgutil import resolve_name
from typing import Any, NamedTuple


class TrainedModel(NamedTuple):
    """What training and ``--device`` need of a model. Code is named as ``module:name``.

    Attributes:
        network: its PyTorch module, which takes no arguments.
        device_encoder: makes an encoder of that module and a device.
        data: makes the data set of the steps, of a recipe and the folder of the corpora.
        loss: takes the module, a step's data and its turn.
        losses: the kinds of turn that its recipes may have.
        benchmarks: those whose validation splits choose its best checkpoint.
        bfloat16: whether it can train in mixed precision.
    """

    network: str
    device_encoder: str
    data: str
    loss: str
    losses: tuple[str, ...]
    benchmarks: tuple[str, ...]
    bfloat16: bool = False


_SI = TrainedModel(
    network="si.network:SINetwork",
    device_encoder="on_device:CorrectedLS",
    data="paper.crops:StepData",
    loss="paper.losses:step_loss",
    losses=("waveform", "spectral", "paper", "matrix"),
    benchmarks=("v1",),
    bfloat16=True,
)
MODELS = {
    "si": _SI,
    "sd": _SI._replace(network="sd.network:SDNetwork", losses=("waveform", "spectral", "paper")),
    "wiener-net": TrainedModel(
        network="wiener_net.network:WienerNetwork",
        device_encoder="on_device:SteeredWiener",
        data="wiener_net.data:StepData",
        loss="wiener_net.loss:step_loss",
        losses=("balanced",),
        benchmarks=("v1", "v2"),
    ),
}


def part(name: str) -> Any:
    """Import the code that a field of `TrainedModel` names."""
    return resolve_name(f"{__package__}.{name}")
