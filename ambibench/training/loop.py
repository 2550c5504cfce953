"""The one training loop: seeded and resumable. Validation scenes choose the best checkpoint."""

import math
import random
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import torch

from ambibench._version import __version__
from ambibench.console import note, progress, silenced
from ambibench.encoders.checkpoints import Weights, read_checkpoint, write_checkpoint
from ambibench.errors import AmbibenchError, describe_exception
from ambibench.files import locked
from ambibench.tensors.devices import has_bfloat16
from ambibench.tensors.weights import load_weights, weights_of
from ambibench.training import processes
from ambibench.training.curve import Point
from ambibench.training.loading import default_workers, leave_cores_to, loaded
from ambibench.training.optimizers import Optimizers
from ambibench.training.recipe import Recipe
from ambibench.training.resuming import identity_mismatch, recipe_to_resume
from ambibench.training.run_folder import RunFolder
from ambibench.training.sources import DataSource
from ambibench.training.task import TrainingTask
from ambibench.training.validation import Validation

_SAVE_INTERVAL_SECONDS = 60
_SCENES_WHEN_TIME_IS_UP = 6
_MOST_SKIPPED_STEPS_IN_A_ROW = 10


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of ``ambibench train``. None leaves a choice to the recipe."""

    out: Path
    source: DataSource = DataSource()  # noqa: RUF009  (it is frozen)
    recipe: str | None = None
    steps: int | None = None
    seed: int | None = None
    minutes: float | None = None
    device: str = "cpu"


class Outcome(NamedTuple):
    """How far a run has come, and the record of its best checkpoint, if it has one."""

    steps_left: int
    best: dict[str, Any] | None


def train(task: TrainingTask, options: Options) -> Outcome | None:
    """Train or resume. Of several processes only the leader speaks; the others return None."""
    minutes = math.inf if options.minutes is None else options.minutes
    deadline, is_leader = time.monotonic() + 60 * minutes, processes.this_process().is_leader
    with nullcontext() if is_leader else silenced(), processes.joined(options.device) as device:
        run = _Run(task, options, device)
        with locked(options.out) if is_leader else nullcontext():
            if run.folder.state_path.exists():
                run.resume()
            elif is_leader:
                run.folder.require_free()
            run.take_steps(deadline)
    return Outcome(run.recipe.length - run.step, run.folder.best) if is_leader else None


class _Run:
    """One process's part of a run. Building it checks all that can be checked before a step."""

    def __init__(self, task: TrainingTask, options: Options, device: torch.device) -> None:
        self.task, self.source, self.device = task, options.source, device
        self.folder, self.process = RunFolder(options.out), processes.this_process()
        self.requested = _requested_recipe(task, options, device)
        self.recipe = self.requested.scaled_to(self.requested.steps)
        self.bfloat16 = self.recipe.bfloat16 and has_bfloat16(device)
        if self.recipe.bfloat16 and not self.bfloat16:
            note("This device has no fast bfloat16, so the run uses float32.")
        sources = task.validation_sources(self.source)
        self.validation = Validation(sources, self.recipe.validation_scenes)
        self.data = task.data(self.recipe, self.source, self.process)
        _seed_generators(self.recipe.seed)
        with _as_one_message("Before the first step"):
            self.network = task.network().to(device)
            task.initialise(self.network, self.data)
            self.optimizers = Optimizers(self.network, task.optimizers(self.network, self.recipe))
        processes.copy_from_leader(self.network)
        self.step, self.minutes, self.skipped_in_a_row = 0, 0.0, 0
        self.curve: list[Point] = []
        self.losses: list[float] = []
        self.saved_at = time.monotonic()

    def record(self) -> dict[str, Any]:
        """What a checkpoint says of the run. docs/formats.md lists the keys."""
        record = {
            "model": self.task.model,
            "settings": self.task.settings,
            "generator": f"ambibench {__version__}",
            "recipe": self.recipe.model_dump(),
            **self.data.provenance,
            "step": self.step,
            "minutes": self.minutes,
        }
        if self.recipe.stages != self.requested.stages:
            record["unscaled_stages"] = self.requested.model_dump()["stages"]
        return record

    def resume(self) -> None:
        """Take up the run whose state is in the folder, if it is this one."""
        path = self.folder.state_path
        arrays, saved = read_checkpoint(path)
        if mismatch := identity_mismatch(saved, self.record()):
            raise AmbibenchError(f"{path.parent} holds a run {mismatch}. Choose another --out.")
        recipe = recipe_to_resume(self.requested, saved, path)
        if recipe != self.recipe:
            self.recipe, self.data = recipe, self.task.data(recipe, self.source, self.process)
        load_weights(self.network, arrays, path)
        self.optimizers.restore(arrays)
        self.step, self.minutes = saved["step"], saved["minutes"]
        self.curve = saved.get("curve", [])
        self.folder.find_best(saved)
        note(f"Resuming at step {self.step:,} of {recipe.length:,}.")
        was_validated = any(point.get("val_scenes") for point in [saved, *self.curve])
        # A checkpoint that was copied here is the one to beat.
        is_unbeaten = self.folder.best is None and was_validated
        was_cut_short = (
            self.curve and not self.curve[-1]["val_scenes"] and recipe.validates_after(self.step)
        )
        if processes.gathered(is_unbeaten or was_cut_short)[0]:
            self.validate_latest(self.validation.scenes)

    def take_steps(self, deadline: float) -> None:
        """Go on to the recipe's end, or until the clock of `time.monotonic` passes the deadline."""
        steps, workers = range(self.step, self.recipe.length), self.recipe.loader_workers or 0
        leave_cores_to(workers)
        self.network.train()
        with (
            closing(loaded(self.data, steps, workers, self.device)) as batches,
            progress(f"Training {self.task.name}", len(steps)) as advance,
        ):
            for data in batches:
                now = time.monotonic()
                is_due = now - self.saved_at > _SAVE_INTERVAL_SECONDS
                is_due, time_is_up = self.take_step(data, votes=[is_due, now > deadline])
                advance(1)
                if self.recipe.validates_after(self.step):
                    self.save(self.validation.scenes)
                elif time_is_up:
                    self.save(min(self.validation.scenes, _SCENES_WHEN_TIME_IS_UP))
                elif is_due:
                    self.save(0)
                if time_is_up:
                    break

    def take_step(self, data: Any, votes: list[bool]) -> list[bool]:
        """Take one step. Each of the ``votes`` comes back true if it is true in any process."""
        spec, rate = self.recipe.at(self.step)
        # Dropout and a model's own augmentation then draw the same in a resumed run.
        seeds = np.random.SeedSequence([self.recipe.seed, self.process.rank, self.step])
        _seed_generators(int(seeds.generate_state(1)[0]))
        with _as_one_message(f"At step {self.step + 1:,}"):
            with torch.autocast(self.device.type, torch.bfloat16, enabled=self.bfloat16):
                loss = self.task.loss(self.network, data, spec)
            loss.backward()
        mean_loss, *shares = processes.average_gradients(self.network, [loss.item(), *votes])
        if not math.isfinite(mean_loss):
            raise self.diverged(f"The loss of step {self.step + 1:,} is {mean_loss}.")
        with _as_one_message(f"At step {self.step + 1:,}"):
            was_applied = self.optimizers.step(rate)
        self.skipped_in_a_row = 0 if was_applied else self.skipped_in_a_row + 1
        self.step += 1
        if self.skipped_in_a_row >= min(_MOST_SKIPPED_STEPS_IN_A_ROW, self.recipe.length):
            raise self.diverged(
                f"The gradients of the {self.skipped_in_a_row} steps up to {self.step:,} were NaN "
                "or infinite, although the loss was finite."
            )
        self.losses.append(mean_loss)
        return [share > 0 for share in shares]

    def save(self, scenes: int) -> None:
        """Write the state and a point of the curve, validated on that many ``scenes`` if any."""
        processes.copy_from_leader(self.network)
        weights = weights_of(self.network)
        if not all(np.isfinite(weights[name]).all() for name, _ in self.network.named_parameters()):
            raise self.diverged(f"After step {self.step:,}, some weights are NaN or infinite.")
        self.minutes += (time.monotonic() - self.saved_at) / 60
        self.saved_at = time.monotonic()
        point = {"step": self.step, "minutes": self.minutes, "loss": fmean(self.losses)}
        self.curve.append(point | {"val_scenes": 0, "val_gain_db": None})
        self.losses = []
        # The state comes first, so that a validation that fails or is stopped loses no step.
        self.write_state()
        if scenes:
            self.validate_latest(scenes)

    def validate_latest(self, scenes: int) -> None:
        """Validate the weights that were saved last, and add the scores to their point."""
        found = self.validate(weights_of(self.network), scenes)
        if self.curve:
            self.curve[-1] |= found
            self.write_state()

    def write_state(self) -> None:
        if self.process.is_leader:
            arrays = weights_of(self.network) | self.optimizers.state()
            self.folder.save_state(arrays, self.record(), self.curve)

    def validate(self, weights: Weights, scenes: int) -> Point:
        """Score the weights as ``ambibench score`` would run them, and keep the best."""
        with tempfile.TemporaryDirectory() as folder:
            write_checkpoint(path := Path(folder) / "weights.safetensors", weights, self.record())
            method = self.task.method(path)
            encoder = method.to_device(method.load(), str(self.device))
        scores = self.validation.scores(encoder, scenes)
        note(
            f"Step {self.step:,}: {scores.model:.2f} dB on {scenes} validation scenes, which is "
            f"{scores.model - scores.ls:+.2f} dB over ls and "
            f"{scores.model - scores.linear:+.2f} dB over linear."
        )
        found = {
            "val_scenes": scenes,
            "val_gain_db": scores.model - scores.ls,
            "val_score_db": scores.model,
            "val_linear_gain_db": scores.linear - scores.ls,
        }
        if self.process.is_leader:
            self.folder.offer_best(weights, self.record() | found)
        return found

    def diverged(self, what: str) -> AmbibenchError:
        """The error for numbers that are no longer finite, which never reach a file."""
        kept = "Nothing was saved."
        if self.curve:
            kept = f"{self.folder.state_path} still holds step {self.curve[-1]['step']:,}."
        return AmbibenchError(
            f"{what} {kept} Look for a division by zero, or a logarithm or root of zero (padded "
            "microphones are all zeros), or lower the learning rate."
        )


def _requested_recipe(task: TrainingTask, options: Options, device: torch.device) -> Recipe:
    """The recipe with the command's options in it, before it is scaled to its ``steps``."""
    recipe = task.recipe(options.recipe)
    given = {"steps": options.steps, "seed": options.seed}
    if recipe.loader_workers is None:
        given["loader_workers"] = default_workers(device)
    return recipe.model_copy(update={key: v for key, v in given.items() if v is not None})


def _seed_generators(seed: int) -> None:
    torch.manual_seed(seed)
    np.random.seed(seed % 2**32)
    random.seed(seed)


@contextmanager
def _as_one_message(when: str) -> Iterator[None]:
    """Turn any error of the model's code into a message that says when and where it arose."""
    try:
        yield
    except AmbibenchError as error:
        raise AmbibenchError(f"{when}: {error}") from error
    except (Exception, SystemExit) as error:
        raise AmbibenchError(f"{when}, the model raised {describe_exception(error)}") from error
