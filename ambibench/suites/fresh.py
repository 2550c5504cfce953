"""New scenes of the benchmarks' test splits, drawn as the published ones were but from a seed."""

from ambibench.acoustics.format import Format
from ambibench.corpora.finding import Corpora
from ambibench.scenes.pools import pinned_sounds
from ambibench.scenes.randomness import Rng
from ambibench.scenes.rows import EM32, Row
from ambibench.scenes.sampling import SceneSampler, Sounds, scene_id
from ambibench.suites import v1_rows, v2_rows
from ambibench.suites.benchmark import Split
from ambibench.suites.catalogue import SPLITS, manifest_path, original_of
from ambibench.suites.v1 import V1


def is_simulated(split: str) -> bool:
    """Whether a frozen split's rooms are simulated, so that new ones can be drawn."""
    with manifest_path(split).open() as file:
        return Row.model_validate_json(file.readline()).room is not None


class FreshRows:
    """Draws rows from the test sounds in ``corpora``. Each ``seed`` gives other rows."""

    def __init__(self, corpora: Corpora, seed: int) -> None:
        self._corpora, self._label = corpora, f"fresh-{seed}"
        self._sounds: dict[tuple[str | None, Format], Sounds] = {}

    def draw(self, name: str, count: int) -> list[Row]:
        """``count`` new rows of a test split. Its cells take turns as they do in its manifest."""
        split = SPLITS[name]
        self._corpora.require(split.archives)
        key = next(iter(split.archives), None), split.format
        if key not in self._sounds:
            self._sounds[key] = pinned_sounds(self._corpora, *key)
        draw = self._v1_rows if split in V1.splits else self._v2_rows
        return [
            row.model_copy(update={"id": scene_id(f"{name}-fresh", index), "split": name})
            for index, row in enumerate(draw(split, self._sounds[key], count))
        ]

    def _v1_rows(self, split: Split, sounds: Sounds, count: int) -> list[Row]:
        """v1 seeds each row by its number alone, so these rows lie far beyond the manifest's."""
        original = SPLITS[original_of(split.name)]
        period = 2 * len(original.mics) * len(original.sources)  # Of the cells and the baffles.
        first = period * (original.scenes + Rng(V1.name, split.name, self._label).below(2**52))
        sampler = SceneSampler(original.name, sounds)
        rows = [v1_rows._fresh_row(sampler, first + index) for index in range(count)]
        if split.twin_of:
            return list(v1_rows.twin_rows(f"{split.name}-{self._label}", rows, change=split.name))
        return rows

    def _v2_rows(self, split: Split, sounds: Sounds, count: int) -> list[Row]:
        em32 = None
        if EM32 in split.archives and (path := self._corpora.find(EM32, EM32)):
            from ambibench.arrays.measured import load_measured

            em32 = load_measured(path, repair=True).positions
        return [v2_rows._draw_row(split, sounds, self._label, i, em32) for i in range(count)]
