"""From the MODEL of ``ambibench train`` to its task."""

from ambibench.encoders.registry import find_method, registered
from ambibench.encoders.settings import split_settings
from ambibench.errors import AmbibenchError, suggestion
from ambibench.training.module_task import ModuleTask
from ambibench.training.task import TrainingTask

_OWN_MODEL = "Your own PyTorch module is named as file.py:Name or package.module:Name."


def find_task(model: str) -> TrainingTask:
    """The task of a registered encoder that has one, or of a user's PyTorch module."""
    name, _ = split_settings(model)
    if ".safetensors" in model and find_method(model).checkpoint:
        raise AmbibenchError(
            "Name the model without weights. A run resumes from the state in its --out folder."
        )
    if name not in registered() and (":" in name or name.endswith(".py")):
        return ModuleTask(find_method(model))
    trainable = [key for key in registered() if _is_trainable(key)]
    if name not in trainable:
        raise AmbibenchError(
            f"There is no model {name!r} to train. {suggestion(name, trainable)} {_OWN_MODEL}"
        )
    return find_method(model).call(registered()[name].load().training_task)


def _is_trainable(name: str) -> bool:
    """Another package's encoder may fail to import, which must not stop this run."""
    try:
        return hasattr(registered()[name].load(), "training_task")
    except Exception:
        return False
