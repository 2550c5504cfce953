"""Data sets of a fixed size. Each gives `Scene`s, and is safe with a DataLoader's workers."""

from pathlib import Path
from typing import Any

import torch

from ambibench.corpora.finding import Corpora
from ambibench.scenes.mixing import render_scene
from ambibench.scenes.scene import Scene
from ambibench.shards.reader import open_split
from ambibench.suites.catalogue import DEFAULT_BENCHMARK, find_benchmark
from ambibench.suites.epochs import TrainingPlan
from ambibench.training.sources import DataSource


class ShardDataset(torch.utils.data.Dataset[Scene]):
    """The scenes that ``ambibench generate`` wrote, as a PyTorch data set of `Scene` objects.

    Args:
        data: the folder of the shards.
        split: the split's name, such as ``"train"``.
    """

    def __init__(self, data: str | Path, split: str) -> None:
        self._scenes = open_split(data, split)

    def __len__(self) -> int:
        return len(self._scenes)

    def __getitem__(self, index: int) -> Scene:
        return self._scenes[index]


class EpochDataset(torch.utils.data.Dataset[Scene]):
    """The 5,040 scenes of one training epoch, rendered when asked for.

    They equal those of ``ambibench generate --split train --epoch N``, or of ``v2-train``.

    Args:
        corpora: the folder that LibriSpeech lies in or under; by default as for ``--corpora``.
        epoch: each has other scenes.
        mics: if given, each scene gets a new array of that many omnis on a sphere instead.
        benchmark: ``"v1"`` or ``"v2"``.

    Attributes:
        pool: the ``sha256`` and ``hours`` of the speech that the scenes are drawn from.
    """

    def __init__(
        self,
        corpora: str | Path | None = None,
        epoch: int = 0,
        *,
        mics: int | None = None,
        benchmark: str = DEFAULT_BENCHMARK.name,
    ) -> None:
        self._plan, self._mics = TrainingPlan(Corpora(corpora), find_benchmark(benchmark)), mics
        self.pool = self._plan.pool.model_dump()
        # In shared memory, so that persistent DataLoader workers see a change.
        self._epoch = torch.tensor(epoch).share_memory_()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A copy's tensor is in ordinary memory. A spawned worker's is shared already, and stays.
        vars(self).update(state)
        self._epoch.share_memory_()

    def set_epoch(self, epoch: int) -> None:
        """Serve the scenes of that epoch from now on, in running DataLoader workers too."""
        self._epoch.fill_(epoch)

    def __len__(self) -> int:
        return self._plan.scenes

    def __getitem__(self, index: int) -> Scene:
        plan, epoch, index = self._plan, int(self._epoch), range(len(self))[index]
        if self._mics is None:
            return render_scene(plan.row(epoch, index), plan.paths)
        return render_scene(plan.row_with_new_array(epoch, index, self._mics), plan.paths)


class ValidationDataset(torch.utils.data.Dataset[Scene]):
    """The scenes to choose settings and checkpoints on, rendered when asked for.

    Args:
        corpora: the folder that LibriSpeech lies in or under; by default as for ``--corpora``.
        limit: take only this many scenes from the start.
        benchmark: ``"v1"`` for ``val`` (504 scenes), which is the default, or ``"v2"`` for
            ``v2-val`` (192 scenes).
        plan: in place of a benchmark, a TOML file as for ``ambibench plan``. It gives as many
            scenes as its key ``scenes`` says. Their speech is that of the validation speakers.
    """

    def __init__(
        self,
        corpora: str | Path | None = None,
        limit: int | None = None,
        *,
        benchmark: str | None = None,
        plan: str | Path | None = None,
    ) -> None:
        self._rows, self._paths = DataSource(corpora, benchmark, plan).validation_rows(limit)

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> Scene:
        return render_scene(self._rows[index], self._paths)
