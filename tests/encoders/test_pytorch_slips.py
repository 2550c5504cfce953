"""Encoders of the user's own that are written with PyTorch."""

from pathlib import Path

import numpy as np
import pytest
from helpers import noise, random_array

from ambibench import load_encoder
from ambibench.encoders.protocol import run_encoder

torch = pytest.importorskip("torch")

CODE = """
import torch

class Holder:
    def __init__(self):
        self.layer = torch.nn.Dropout()

    def encode(self, mixture, array):
        return self.layer(torch.tensor(mixture)).bfloat16()

class Module(torch.nn.Module):
    def encode(self, mixture, array):
        return torch.nn.functional.dropout(torch.tensor(mixture), training=self.training).half()
"""


@pytest.mark.parametrize("name", ["Holder", "Module"])
def test_an_encoder_runs_in_evaluation_mode_and_may_return_16_bits(name):
    Path("net.py").write_text(CODE)
    estimate = run_encoder(load_encoder(f"net.py:{name}"), noise(4, 99), random_array(4), "It")
    assert estimate.dtype == np.float32
    np.testing.assert_allclose(estimate, noise(4, 99), rtol=0.01)
