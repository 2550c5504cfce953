"""The frozen rows of v2 and v3 can be drawn again, and give the published samples."""

import numpy as np
import pytest

from ambibench.corpora.finding import Corpora
from ambibench.scenes.inventory import locate_audio
from ambibench.scenes.manifest import read_manifest
from ambibench.scenes.mixing import render_scene
from ambibench.scenes.pools import pinned_sounds
from ambibench.scenes.rows import Row
from ambibench.shards.format import fingerprint
from ambibench.versions import v2_rows, v3_rows
from ambibench.versions.catalogue import SPLITS, frozen_json, manifest_path
from ambibench.versions.v2 import V2
from ambibench.versions.v3 import V3

DRAWING = dict.fromkeys(V2.frozen_splits, v2_rows) | dict.fromkeys(V3.frozen_splits, v3_rows)
FINGERPRINTED = dict.fromkeys(V2.test_splits, V2) | dict.fromkeys(V3.frozen_splits, V3)


@pytest.mark.parametrize("split", DRAWING)
def test_manifests_can_be_drawn_again(split, corpora):
    record, found, draw_row = SPLITS[split], Corpora(corpora), DRAWING[split].draw_row
    sounds = pinned_sounds(found, record.archives[0], record.format)
    drawn = [draw_row(record, sounds, "0", index, found).line() for index in range(record.scenes)]
    assert drawn == manifest_path(split).read_text().splitlines()


@pytest.mark.parametrize("split", FINGERPRINTED)
def test_the_first_scene_matches_its_fingerprint_far_within_the_tolerance(split, corpora):
    manifest = manifest_path(split)
    paths = locate_audio(read_manifest(manifest), Corpora(), {split: 1})[split]
    scene = render_scene(Row.model_validate_json(manifest.read_text().splitlines()[0]), paths)
    published = frozen_json(FINGERPRINTED[split], "fingerprints")[split]
    assert len(published) == SPLITS[split].scenes
    np.testing.assert_allclose(fingerprint(scene), published[0], atol=5e-4)
