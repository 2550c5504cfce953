"""A module's own training step, what its batch holds, its logs, and the calls from Python."""

import copy
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import cli, refused, short_row, write_rows
from training_files import NET, TRAIN, arrays_in, quick_runs, write_files  # noqa: F401

import ambibench
from ambibench import AmbibenchError

torch = pytest.importorskip("torch")

from ambibench.encoders.networks import parameter_count  # noqa: E402
from ambibench.tensors.batches import batch_of_inputs  # noqa: E402

OWN_STEP = """
import torch

class Net(torch.nn.Module):
    recipe = {"batch_size": 1, "loader_workers": 0, "learning_rate": 0.05, "optimizer": "adam"}

    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(()))
        self.register_buffer("history", torch.zeros(4))

    def forward(self, batch):
        assert batch.target is None and not self.training
        return self.gain * batch.linear

    def training_loss(self, batch):
        return {"loss": self.gain, "channels": batch.target.shape[1], "twice": 2 * self.gain}

    def after_step(self, step):
        self.history[step - 1] = self.gain
"""


def test_a_module_takes_its_own_steps_and_every_term_is_logged():
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    write_files(OWN_STEP)
    cli(*TRAIN, "--steps", 4, "--out", "run", "--tensorboard", "--minutes", 0)
    cli(*TRAIN, "--steps", 4, "--out", "run", "--tensorboard")
    curve, rates = pd.read_csv("run/curve.csv"), 0.05 * np.array([7, 5, 3, 1]) / 8
    # With a constant gradient, each of Adam's steps is as long as the learning rate.
    gains = 1 - np.cumsum(rates)
    assert arrays_in("run/state.safetensors")["history"] == pytest.approx(gains, abs=1e-5)
    assert curve["learning_rate"].tolist() == pytest.approx(rates)
    assert curve["loss"].tolist() == pytest.approx([1, *gains[:3]], abs=1e-4)
    assert curve["twice"].tolist() == pytest.approx(2 * curve["loss"], abs=1e-3)
    log = events.EventAccumulator("run/tensorboard").Reload()
    assert [(e.step, e.value) for e in log.Scalars("channels")] == [(n, 4) for n in (1, 2, 3, 4)]
    assert [event.step for event in log.Scalars("val_gain_db")] == [1, 4]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"loss": self.gain', '"total": self.gain', "It has only: total, channels, twice"),
        ('"loss": self.gain', '"loss": self.gain.detach()', "does not depend on any parameter"),
        ("2 * self.gain", "batch.mask", "Its twice has the shape (1, "),
        ('"twice"', '"step"', "a term called 'step'"),
        ('"optimizer": "adam"', '"loss": "l1"', "Remove one of the two"),
        ("step - 1", "step + 9", "At step 1, the model raised IndexError"),
    ],
)
def test_a_faulty_step_gets_one_message(old, new, words):
    write_files(OWN_STEP.replace(old, new))
    assert words in refused(*TRAIN, "--out", "run")


def test_a_batch_has_the_geometry_from_which_the_atfs_follow():
    arrays = [
        ambibench.Array.from_geometry(0.05 * np.eye(4, 3, -1)[:mics] + 0.01, distance=np.inf)
        for mics in (3, 4)
    ]
    batch = batch_of_inputs([np.zeros((array.mics, 64), "f4") for array in arrays], arrays)
    wavenumber = 2 * np.pi * arrays[0].frequencies[8] / 343
    plane_waves = torch.exp(1j * wavenumber * (batch.positions @ batch.directions.T))
    assert torch.allclose(plane_waves * batch.mask[..., None], batch.atf[:, 8], atol=1e-4)
    assert not batch.positions[0, 3].any()


@pytest.mark.parametrize(("factor", "reads"), [("1", False), ("batch.positions.norm()", True)])
def test_a_checkpoint_knows_whether_its_module_reads_the_positions(factor, reads):
    write_files(NET.replace("self.gains * batch", f"{factor} * self.gains * batch"))
    method = cli(*TRAIN, "--steps", 1).stdout.strip()
    assert ambibench.load_encoder(method).uses_geometry is reads


def test_copies_are_not_counted_as_parameters_but_a_frozen_front_end_is():
    trained, front_end = torch.nn.Linear(2, 3), torch.nn.Linear(4, 2).requires_grad_(False)
    parts = {
        "trained": trained,
        "frozen": copy.deepcopy(trained).requires_grad_(False),
        "averaged": torch.optim.swa_utils.AveragedModel(trained),
    }
    assert parameter_count(torch.nn.ModuleDict(parts)) == 9
    assert parameter_count(torch.nn.ModuleDict(parts | {"front_end": front_end})) == 19


def test_the_frozen_layers_of_a_stack_are_counted_once():
    stack = torch.nn.Sequential(*(torch.nn.Linear(2, 2) for _ in range(3)))
    stack[:2].requires_grad_(False)
    assert parameter_count(stack) == 18
    average = copy.deepcopy(stack).requires_grad_(False)
    assert parameter_count(torch.nn.ModuleDict({"stack": stack, "average": average})) == 18
    backbone_and_head = {"backbone": average, "head": torch.nn.Linear(2, 2)}
    assert parameter_count(torch.nn.ModuleDict(backbone_and_head)) == 24


def test_python_generates_trains_and_scores_as_the_commands_do():
    write_files()
    ambibench.generate(manifest=write_rows("rows.jsonl", [short_row()]), out="-d", workers=1)
    method = ambibench.train("net.py:Net", plan=Path("plan.toml"), steps=1, seed=None, out="run")
    cli(*TRAIN, "--steps", 1, "--out", "command")
    assert arrays_in("run/best.safetensors") == arrays_in("command/best.safetensors")
    module = runpy.run_path("net.py")["Net"]()
    module.gains.data = torch.tensor(arrays_in("run/best.safetensors")["gains"])
    pd.testing.assert_frame_equal(ambibench.score(module, "-d"), ambibench.score(method, "-d"))
    assert module.training and module.dropout.training


def test_report_takes_its_options_as_keywords(results, capsys):
    shutil.copytree(results, "results")
    ambibench.report(results="results", only=["ls-far", "ls"], format="markdown", shipped=False)
    printed = capsys.readouterr().out
    assert "| ls-far" in printed and "oracle" not in printed


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"splits": "white"}, "no option 'splits'. Did you mean 'split'"),
        ({"limit": 0}, "--limit.*not in the range"),
        ({"out": ["a", "b"]}, "--out takes one value"),
    ],
)
def test_a_call_refuses_what_its_command_would(keywords, words):
    with pytest.raises(AmbibenchError, match=words):
        ambibench.generate(**keywords)
