"""A user's trained PyTorch module as an encoder, and reading its weights from any training loop."""

import pickle
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

# This comes first, since it says what to install if PyTorch is missing.
from ambibench.tensors import checked_device

# isort: split
import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn, serialization
from torch.optim.swa_utils import AveragedModel

from ambibench.acoustics.array import Array
from ambibench.acoustics.conventions import FloatArray
from ambibench.acoustics.format import DEFAULT_FORMAT, channel_count
from ambibench.encoders.checkpoints import Checkpoint, read_checkpoint, weights_sha256
from ambibench.encoders.traits import Traits
from ambibench.support.errors import AmbibenchError
from ambibench.support.files import require_file
from ambibench.support.records import validated
from ambibench.tensors.batches import Batch, batch_of_inputs
from ambibench.tensors.weights import as_array, weights_of

_REMEDY = "Save the weights alone, with torch.save(module.state_dict(), path)."


class NetworkEncoder:
    """Runs a PyTorch module, whose ``forward`` takes a `Batch`, on the device where it lies.

    It declares what the module declares. Where the module is silent, the checkpoint's record gives
    the order, the sample rate and the training data. Test data counts if either names it.

    Args:
        network: the module, with its weights.
        record: the checkpoint's record. It is empty unless ``ambibench train`` wrote the weights.
        source: where the weights came from, for messages.
    """

    def __init__(self, network: nn.Module, record: Mapping[str, Any], source: object) -> None:
        self._network = network
        self._device = next(network.parameters(), torch.empty(0)).device
        own = Traits.of(network)
        trained_order = record.get("order", DEFAULT_FORMAT.order)
        # A module that declares no order may have a fixed number of outputs.
        self._lowest_order = 1 if "max_order" in own.declared else trained_order
        recorded = {
            "max_order": trained_order,
            "native_rate": record.get("sample_rate", DEFAULT_FORMAT.sample_rate),
            "training_data": record.get("training_data"),
            "uses_geometry": record.get("uses_geometry"),
        }
        test_data = dict.fromkeys([own.trained_on_test_data, *record.get("test_data", [])])
        known = {
            "parameters": parameter_count(network),
            "trained_on_test_data": " and ".join(filter(None, test_data)) or None,
            "fingerprint": weights_sha256(weights_of(network)),
        }
        validated(recorded | own.declared | known, Traits, source).declare_on(self)

    def to(self, device: str) -> Self:
        """Move the module to a PyTorch device."""
        self._device = checked_device(device)
        self._network.to(self._device)
        return self

    @torch.no_grad()
    def encode(self, mixture: FloatArray, array: Array) -> FloatArray:
        """Microphone signals (P, N) to ACN/SN3D signals ((order + 1)², N)."""
        mixture = np.asarray(mixture, np.float32)
        if mixture.ndim != 2 or len(mixture) != array.mics:
            raise AmbibenchError(
                f"The signal has shape {mixture.shape}, but the array has {array.mics} "
                f"microphones. Give it as ({array.mics}, samples)."
            )
        # The first channels of a higher order are those of a lower one.
        asked = replace(array, order=max(array.order, self._lowest_order))
        batch = batch_of_inputs([mixture], [asked]).to(self._device)
        return network_output(self._network, batch)[0, : array.channels].cpu().numpy()


def checked_network(made: object, name: str) -> nn.Module:
    """What a user's class or function has ``made``, if it is a PyTorch module."""
    if not isinstance(made, nn.Module):
        raise AmbibenchError(
            f"{name} gives a {type(made).__name__}, but only a torch.nn.Module with a method "
            "forward(batch) can be trained or given weights."
        )
    return made


def parameter_count(network: nn.Module) -> int:
    """The number of values in the network's parameters. A complex value counts once.

    Copies, such as a moving average, are left out.
    """
    copies = {parameter for module in network.modules() for parameter in _copies_in(module)}
    return sum(parameter.numel() for parameter in set(network.parameters()) - copies)


def _copies_in(module: nn.Module) -> Iterator[nn.Parameter]:
    """The parameters of an `AveragedModel`, or of a frozen part that mirrors a trained one.

    A part is a child or a parameter of the module itself. A frozen part may also mirror all the
    module's trained parameters together. The layers of a stack are alike, but are no copies.
    """
    if isinstance(module, AveragedModel):
        yield from module.parameters()
    elif not isinstance(module, nn.Sequential | nn.ModuleList | nn.ParameterList):
        parts = [list(child.parameters()) for child in module.children()]
        parts += [[parameter] for parameter in module.parameters(recurse=False)]
        parts.append([parameter for parameter in module.parameters() if parameter.requires_grad])
        trained = [[p.shape for p in part] for part in parts if any(p.requires_grad for p in part)]
        for part in parts:
            if not any(p.requires_grad for p in part) and [p.shape for p in part] in trained:
                yield from part


def network_output(network: nn.Module, batch: Batch) -> Tensor:
    """The network's waveforms as float32 (scene, channel, sample). It never gets the target."""
    scenes, _, samples = batch.mixture.shape
    expected = (scenes, channel_count(batch.order), samples)
    output = network(replace(batch, target=None))
    if not isinstance(output, Tensor):
        found = f"a {type(output).__name__}"
    elif not output.is_floating_point():
        found = f"{output.dtype} values"
    elif output.shape != expected:
        found = f"the shape {tuple(output.shape)}"
    else:
        return output.float()
    raise AmbibenchError(
        f"forward() returned {found}. Return real waveforms (scene, channel, sample), which for "
        f"this batch of order {batch.order} is the shape {expected}."
    )


class _Inert:
    """Stands in for a class or a function that a pickle names, such as a hyperparameter's type."""

    def __init__(self, *arguments: object) -> None: ...

    def __setstate__(self, state: object) -> None: ...


def read_weights(path: Path) -> Checkpoint:
    """A checkpoint of ``ambibench train``; or, with an empty record, any other file of tensors.

    That is a state dict in safetensors or from `torch.save`, which may lie within a larger dict, as
    in Lightning's checkpoints. No file can make this run code.
    """
    require_file(path)
    content: object
    try:
        if path.suffix == ".safetensors":
            with safetensors.safe_open(path, "numpy") as file:
                if "ambibench" in (file.metadata() or {}):
                    return read_checkpoint(path)
            content = safetensors.torch.load_file(path)
        else:
            others = serialization.get_unsafe_globals_in_checkpoint(path)
            with serialization.safe_globals([(_Inert, name) for name in others]):
                content = torch.load(path, "cpu", weights_only=True)
        if isinstance(content, Mapping):
            content = content.get("state_dict", content)
        arrays = {name: as_array(tensor) for name, tensor in _tensors_in(content, "")}
    except AmbibenchError:
        raise
    except pickle.UnpicklingError:
        raise AmbibenchError(
            f"{path} holds objects that cannot be read without running code. {_REMEDY}"
        ) from None
    except Exception as error:  # A damaged pickle can raise nearly anything.
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise AmbibenchError(
            f"{path} is not a whole file of weights ({cause}). {_REMEDY}"
        ) from None
    if not arrays:
        raise AmbibenchError(f"{path} holds no state dict, but perhaps a whole module. {_REMEDY}")
    return Checkpoint(arrays, {})


def _tensors_in(content: object, prefix: str) -> Iterator[tuple[str, Tensor]]:
    """The tensors in nested dicts, each named by its keys with dots between them."""
    for key, value in content.items() if isinstance(content, Mapping) else ():
        if isinstance(value, Tensor):
            yield f"{prefix}{key}", value
        else:
            yield from _tensors_in(value, f"{prefix}{key}.")
