"""`ambibench train` on a user's module."""

import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
from helpers import COMMAND, cli, decibels, in_process, noise, on_sphere, random_array, refused
from training_files import NET, PLAN, TRAIN, arrays_in, record_in, write_files

from ambibench import Array, load_encoder
from ambibench.encoders.checkpoints import write_checkpoint

torch = pytest.importorskip("torch")

METHOD = "net.py:Net@run/best.safetensors"


def train(steps, *options, out="run"):
    return cli(*TRAIN, "--steps", steps, "--out", out, *options)


def test_a_module_learns_and_is_at_once_a_method(data, monkeypatch):
    write_files()
    assert train(20).stdout.strip() == METHOD
    assert Path("run/curve.png").read_bytes().startswith(b"\x89PNG")
    assert pd.read_csv("run/curve.csv")["step"].tolist() == [20]
    encoder, array, mixture = load_encoder(METHOD), random_array(4), noise(4, 2000)
    gains = np.array(arrays_in("run/best.safetensors")["gains"])
    assert gains.min() / gains.max() > 0.35, "They started at 0.2, and 1 is about right."
    expected = gains * load_encoder("linear").encode(mixture, array)
    assert decibels(encoder.encode(mixture, array), expected) < -90, "Dropout is off."
    assert (encoder.parameters, encoder.causal, encoder.latency) == (4, True, 0.032)
    monkeypatch.setattr("ambibench.scoring.run.connect", in_process)
    assert "Net-run-best" in cli("score", "--method", METHOD, "--data", data, "--limit", 1).stdout
    assert "needs its weights" in refused("check", "--method", "net.py:Net")


def test_a_paused_run_resumes_to_the_same_state_and_a_seed_changes_it():
    write_files()
    train(4, out="whole")
    assert "3 steps left" in train(4, "--minutes", 0).stderr
    assert "Resuming at step 1" in train(4).stderr
    train(4, "--seed", 1, out="other")
    whole, parts, other = (arrays_in(f"{n}/state.safetensors") for n in ("whole", "run", "other"))
    assert whole == parts != other
    assert "seed is 0" in refused(*TRAIN, "--seed", 1, "--out", "run")
    assert "give more" in refused(*TRAIN, "--steps", 3, "--out", "run")
    train(6)
    assert record_in("run/state.safetensors")["step"] == 6
    write_files(plan=PLAN.replace("[10, 20]", "30"))
    assert "on other data" in refused(*TRAIN, "--out", "run")


def test_a_module_trains_at_another_order_and_rate_and_encodes_a_recording():
    write_files(plan=PLAN.replace("[format]", "[format]\norder = 2\nsample_rate = 8000"))
    method = cli("train", "net.py:Net(channels=9)", *TRAIN[2:], "--steps", 2).stdout.strip()
    encoder = load_encoder(method.replace("(channels=9)", ""))
    for order in (1, 2):
        array = Array.from_geometry(on_sphere(5), order=order, sample_rate=8000)
        assert encoder.encode(noise(5, 900), array).shape == ((order + 1) ** 2, 900)
    assert "only 8000 Hz" in refused("check", "--method", method, "--sample-rate", 16_000)
    np.savetxt("array.csv", on_sphere(5), delimiter=",", header="x,y,z", comments="")
    soundfile.write("take.wav", 0.1 * noise(5, 8000).T, 16_000)
    options = "--array", "array.csv", "--order", 2, "--out", "out.wav"
    assert "bound to 8 kHz" in cli("encode", "take.wav", "--method", method, *options).stderr
    assert soundfile.read("out.wav")[0].shape == (8000, 9)


def test_the_module_and_then_a_recipe_choose_the_loss_and_the_optimiser():
    hooks = """
    def loss(self, estimate, target):
        return self.gains.sum()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.4)
    """
    write_files(NET + hooks)
    train(1)
    # The gradient is clipped to a norm of 1, and the one step lies halfway down the schedule.
    expected = np.linspace(1, 0.2, 4) - 0.5 * 0.2
    assert np.ravel(arrays_in("run/state.safetensors")["gains"]) == pytest.approx(expected)
    Path("mine.toml").write_text('loss = "mse"\noptimizer = "adam"\nbatch_size = 1')
    train(1, "--recipe", "mine.toml", out="other")
    assert "optimizer/gains/exp_avg" in arrays_in("other/state.safetensors")
    assert pd.read_csv("other/curve.csv")["loss"][0] != pytest.approx(2.4)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("* batch.linear)", "* batch.linear).mT", "the shape (1, 4, 4000)"),
        ("* batch.linear)", "* batch.linear).detach()", "does not depend on any parameter"),
        ("* batch.linear)", "* batch.lineer)", "AttributeError"),
        ("torch.nn.Parameter(", "(", "no parameters to train"),
        ('"batch_size"', '"batchsize"', "Did you mean 'batch_size'"),
    ],
)
def test_a_faulty_module_gets_one_message_and_no_files(old, new, words):
    write_files(NET.replace(old, new))
    assert words in refused(*TRAIN, "--out", "run")
    assert not list(Path().glob("run/*.*[!k]"))


def test_a_nan_loss_stops_the_run_and_the_last_good_state_stays():
    write_files()
    train(4, "--minutes", 0)
    before = Path("run/state.safetensors").read_bytes()
    write_files(NET.replace("* batch.linear)", "* batch.linear) / 0"))
    message = refused(*TRAIN, "--steps", 4, "--out", "run")
    assert "The loss of step 2 is nan" in message and "still holds step 1" in message
    assert Path("run/state.safetensors").read_bytes() == before


def test_a_copied_checkpoint_that_more_steps_make_worse_is_still_the_best():
    write_files()
    train(3, out="first")
    Path("run").mkdir()
    Path("first/best.safetensors").rename("run/state.safetensors")
    write_files(NET + "\n    def loss(self, estimate, target):\n        return self.gains[0]")
    assert train(23).stdout.strip() == METHOD
    assert record_in("run/best.safetensors")["step"] == 3


def test_a_new_run_replaces_no_file_of_the_users():
    write_files()
    Path("run").mkdir()
    Path("run/curve.csv").write_text("mine")
    assert "did not write" in refused(*TRAIN, "--out", "run")
    assert Path("run/curve.csv").read_text() == "mine"


def test_a_checkpoint_never_makes_us_import_what_it_names():
    Path("trap.py").write_text("open('sprung', 'w')\nclass Net: pass")
    for model in ("trap.py:Net", "trap:Net", "module:trap.py:Net"):
        write_checkpoint(Path("w.safetensors"), {"gains": np.ones(1)}, {"model": model})
        assert "holds weights of" in refused("check", "--method", "w.safetensors")
    assert not Path("sprung").exists()


def test_two_processes_average_their_gradients_over_scenes_of_their_own():
    spy = """
    def loss(self, estimate, target):
        rank = torch.distributed.get_rank()
        open(f"rank{rank}.txt", "a").write(f"{target.sum().item()} {self.gains.tolist()}\\n")
        return self.gains[rank]
    """
    write_files(NET + spy)
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launch += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command = [*launch, "-m", "ambibench", *TRAIN, "--steps", "3", "--out", "run"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.stdout.split() == [METHOD], done.stderr
    seen = [pd.read_csv(f"rank{n}.txt", sep=" \\[\\[", header=None, engine="python") for n in "01"]
    assert len({*seen[0][0], *seen[1][0]}) == 6
    assert seen[0][1].tolist() == seen[1][1].tolist()
    change = np.ravel(arrays_in("run/best.safetensors")["gains"]) - np.linspace(1, 0.2, 4)
    assert (change[:2] < -0.04).all() and (abs(change[2:]) < 0.005).all()


def test_loader_workers_need_few_descriptors_and_no_shared_memory():
    spy = "assert not batch.mixture.is_shared() and batch.target is None"
    write_files(
        NET.replace('workers": 0', 'workers": 2').replace("assert batch.target is None", spy)
    )
    done = subprocess.run(
        [*COMMAND, *TRAIN, "--steps", "30", "--out", "run"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64)),
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == [METHOD], done.stderr
