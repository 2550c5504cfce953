from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, cli, noise, random_array, refused, samples_of

from ambibench import AmbibenchError, Scene, dsp, load_encoder, open_split
from ambibench.encoders.checkpoints import read_checkpoint, write_checkpoint

torch = pytest.importorskip("torch")

from ambibench.baselines import models  # noqa: E402
from ambibench.baselines.paper import crops as batches  # noqa: E402
from ambibench.baselines.paper import losses  # noqa: E402
from ambibench.baselines.training import optimizers, recipe, run  # noqa: E402
from ambibench.baselines.training.muon import Muon  # noqa: E402

from ambibench import training  # noqa: E402

MODELS = pytest.mark.parametrize("model", ["si", "sd"])
RECIPE = """
[{model}]
optimizer = "muon"
bfloat16 = true
pool_scenes = 2
validation_scenes = 1
validate_every = 100
[[{model}.stages]]
steps = 4
rate = [1e-3, 0]
turns = [
    {{ loss = "waveform", scenes = 2, frames = 8, bins = 7, teacher = 0.5, whiten = 0.5 }},
    {{ loss = "spectral", scenes = 2, frames = 4, bins = 7, bass = 1, frozen = true }},
    {{ loss = "{other}", scenes = 1, frames = 8 }},
]
"""


def scene_with(mics, samples=640):
    mixture = noise(mics, samples, seed=mics)
    return Scene(
        id="", mixture=mixture, target=noise(4, samples), array=random_array(mics), manifest={}
    )


def new_network(model):
    return models.part(models.MODELS[model].network)()


def shipped_network(model):
    network, (tensors, _) = (
        new_network(model),
        read_checkpoint(ROOT / f"baselines/{model}/weights.safetensors"),
    )
    network.load_state_dict({name: torch.tensor(tensors[name]) for name in network.state_dict()})
    return network


@pytest.mark.parametrize(("model", "count"), [("si", 88_264), ("sd", 532_816)])
def test_an_untrained_model_is_ls_and_has_the_papers_size(model, count):
    weights = {name: value.numpy() for name, value in new_network(model).state_dict().items()}
    write_checkpoint(Path("new.safetensors"), weights, {"model": model})
    scene, encoder = scene_with(5), load_encoder("new.safetensors")
    expected = load_encoder("ls").encode(scene.mixture, scene.array)
    np.testing.assert_array_equal(encoder.encode(scene.mixture, scene.array), expected)
    assert encoder.parameters == load_encoder(model).parameters == count


@MODELS
def test_the_shipped_kernels_equal_pytorch(model):
    scene = scene_with(5, 7000)
    ours, theirs = (
        load_encoder(model, device=d).encode(scene.mixture, scene.array) for d in (None, "cpu:0")
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-3)
    assert np.abs(ours - load_encoder("ls").encode(scene.mixture, scene.array)).max() > 0.1


@MODELS
def test_a_padded_batch_equals_single_scenes(model):
    network, scenes = shipped_network(model), [scene_with(3), scene_with(6)]

    def output(scenes):
        batch = training.collate(scenes)
        return network(training.stft(batch.mixture), batch.atf, batch.mask).detach()

    torch.testing.assert_close(
        output(scenes), torch.cat([output([s]) for s in scenes]), atol=2e-3, rtol=1e-3
    )


def test_sd_gives_a_few_frames_what_it_gives_them_among_many():
    network, batch = shipped_network("sd"), training.collate([scene_with(4, 1280)])
    spectra = training.stft(batch.mixture)
    few, many = (network(spectra[..., :frames], batch.atf, batch.mask) for frames in (5, 21))
    torch.testing.assert_close(few, many[..., :5], atol=1e-3, rtol=1e-3)


@MODELS
def test_a_few_steps_lower_the_papers_loss(model):
    torch.manual_seed(0)
    network, batch = new_network(model), training.collate([scene_with(3), scene_with(4)])
    optimizer, seen = optimizers.Optimizers(network, "adam"), []
    for _ in range(5):
        loss = losses.step_loss(network, batch, recipe.Turn(loss="paper", scenes=2))
        loss.backward()
        optimizer.step(1e-3)
        seen.append(loss.item())
    assert seen[-1] < seen[0] - 1e-4


def test_muon_takes_the_steps_of_pytorchs_to_within_its_rounding():
    shapes = [(16, 48), (48, 16), (16, 48)]
    ours, theirs = ([torch.nn.Parameter(torch.ones(s)) for s in shapes] for _ in range(2))
    both = Muon(ours), torch.optim.Muon(theirs, weight_decay=0.02, adjust_lr_fn="match_rms_adamw")
    for matrices, optimizer in zip((ours, theirs), both, strict=True):
        torch.manual_seed(0)
        optimizer.param_groups[0]["lr"] = 1
        for _ in range(3):
            for matrix in matrices:
                matrix.grad = torch.randn_like(matrix)
            optimizer.step()
    torch.testing.assert_close(ours, theirs, atol=0.04, rtol=0)


def test_the_torch_transforms_and_loss():
    signal = torch.from_numpy(noise(4, 40_000))
    np.testing.assert_allclose(training.stft(signal), dsp.stft(signal.numpy()), atol=1e-4)
    torch.testing.assert_close(training.istft(training.stft(signal), 40_000), signal)
    # A bin of white noise is Rayleigh, with the mean square of a Hann window, 3/8.
    rayleigh = np.sqrt(np.pi * 3 / 8) / 2
    assert training.multi_resolution_loss(signal, 0 * signal).item() == pytest.approx(
        rayleigh, rel=0.01
    )


@pytest.mark.filterwarnings("ignore:.*(fork|worker processes)")
def test_loader_workers_read_shards(data):
    scenes = training.ShardDataset(data, "white")
    loader = torch.utils.data.DataLoader(scenes, 4, num_workers=2, collate_fn=training.collate)
    first = scenes[0]
    batch, last = loader
    assert batch.mask.sum(1).tolist() == [4, 4, 6, 6]
    np.testing.assert_array_equal(batch.mixture[0, :4], first.mixture)
    np.testing.assert_array_equal(last.target[3], open_split(data, "white")[7].target)


@pytest.mark.filterwarnings("ignore:.*(fork|worker processes)")
def test_persistent_workers_follow_the_epoch(corpora):
    scenes = training.EpochDataset(corpora)
    loader = torch.utils.data.DataLoader(
        scenes, None, sampler=[5], num_workers=1, persistent_workers=True
    )
    first = samples_of(loader)
    scenes.set_epoch(1)
    assert first != samples_of(loader) == samples_of([scenes[5]])


@pytest.fixture
def short_validation(monkeypatch):
    """SD takes seconds for each whole scene."""

    def cropped(corpora, count, benchmark):
        whole = training.ValidationDataset(corpora, count, benchmark=benchmark)
        part = np.s_[:, 16_000:18_000]
        scenes = (whole[index] for index in range(count))
        return [replace(s, mixture=s.mixture[part], target=s.target[part]) for s in scenes]

    monkeypatch.setattr("ambibench.baselines.training.validation.ValidationDataset", cropped)


@pytest.mark.usefixtures("short_validation")
@pytest.mark.parametrize(("model", "other"), [("si", "matrix"), ("sd", "paper")])
def test_a_stopped_run_resumes_to_the_same_weights(model, other, corpora, data):
    Path("tiny.toml").write_text(RECIPE.format(model=model, other=other))
    command = "train", model, "--recipe", "tiny.toml", "--out"
    cli(*command, "whole")
    assert "steps left" in cli(*command, "parts", "--minutes", 0).stderr
    assert "Resuming at step 1" in cli(*command, "parts").stderr
    whole, parts = (
        read_checkpoint(Path(name) / "state.safetensors")[0] for name in ("whole", "parts")
    )
    assert all(np.array_equal(whole[name], parts[name]) for name in whole)
    best = read_checkpoint(Path("parts/best.safetensors"))[1]
    assert best["val_gain_db"] == pytest.approx(
        pd.read_csv("parts/curve.csv")["val_gain_db"].max(), rel=1e-3
    )
    scored = cli(
        "score",
        "--method",
        "parts/best.safetensors",
        "--data",
        data,
        "--limit",
        1,
        "--device",
        "cpu:0",
    )
    assert "parts-best" in scored.stdout
    Path("tiny.toml").write_text(RECIPE.format(model=model, other=other).replace("1e-3", "2e-3"))
    assert "another recipe" in refused(*command, "parts")


@MODELS
def test_the_shipped_weights_come_from_the_cpu_recipe(model):
    record = read_checkpoint(ROOT / f"baselines/{model}/weights.safetensors")[1]
    assert recipe.load_recipe("cpu", model).continues(
        recipe.Recipe(**record["recipe"]), record["step"]
    )


def test_the_paper_recipe_takes_whole_scenes_of_each_epoch(corpora):
    steps = batches.StepData(recipe.load_recipe("paper", "sd"), corpora)
    expected = training.EpochDataset(corpora, epoch=1)[1].target
    np.testing.assert_array_equal(steps[5041].target[0], expected)


def test_mistakes_are_refused_before_any_training():
    Path("bad.toml").write_text(RECIPE.format(model="si", other="paper").replace("steps", "step"))
    assert "Did you mean 'steps'" in refused("train", "si", "--recipe", "bad.toml")
    with pytest.raises(AmbibenchError, match="--device cpu"):
        run.train("si", recipe.load_recipe("cpu", "si"), None, Path("out"), None, "gpu")
    assert not Path("out").exists()
