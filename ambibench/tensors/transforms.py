"""The benchmark's short-time Fourier transform, and fixed filters, for tensors."""

import torch
from torch import Tensor
from torch.nn import functional

from ambibench.acoustics.conventions import SAMPLE_RATE
from ambibench.acoustics.format import hop_length
from ambibench.acoustics.long_window import LINEAR_OVERLAP, long_framing
from ambibench.acoustics.stft import framing_of


def stft(signal: Tensor, sample_rate: int = SAMPLE_RATE) -> Tensor:
    """`ambibench.dsp.stft` for tensors, with gradients.

    It turns samples (..., sample) at ``sample_rate`` hertz into complex spectra (..., bin, frame).

    >>> tuple(stft(torch.zeros(4, 40_000)).shape)
    (4, 129, 626)
    """
    hop = hop_length(sample_rate)
    flat = functional.pad(signal, (0, -signal.shape[-1] % hop))
    window = torch.hann_window(2 * hop, device=signal.device)
    spectra = torch.stft(
        flat.reshape(-1, flat.shape[-1]), 4 * hop, hop, 2 * hop, window, pad_mode="constant",
        return_complex=True,
    )  # fmt: skip
    return spectra.reshape(*signal.shape[:-1], *spectra.shape[1:])


def istft(spectra: Tensor, length: int, sample_rate: int | None = None) -> Tensor:
    """`ambibench.dsp.istft` for tensors, with gradients.

    It turns complex spectra (..., bin, frame) into samples (..., length).

    >>> signal = torch.linspace(-1, 1, 1000)
    >>> torch.allclose(istft(stft(signal), 1000), signal, atol=1e-5)
    True
    """
    hop = framing_of(spectra.shape[-2], sample_rate).hop
    window = torch.hann_window(2 * hop, device=spectra.device)
    flat = spectra.reshape(-1, *spectra.shape[-2:])
    signal = torch.istft(flat, 4 * hop, hop, 2 * hop, window, length=length)
    return signal.reshape(*spectra.shape[:-2], length)


def filter_with_long_window(signals: Tensor, matrices: Tensor, sample_rate: int) -> Tensor:
    """Apply a matrix to each bin of the 32 ms STFT that the ``linear`` encoder uses.

    Args:
        signals: (scene, microphone, sample).
        matrices: (scene, bin, channel, microphone).
        sample_rate: in hertz.

    Returns:
        Waveforms (scene, channel, sample), with no delay.
    """
    framing, samples = long_framing(sample_rate, LINEAR_OVERLAP), signals.shape[-1]
    hop, margin = framing.hop, framing.window - framing.hop
    window = torch.hann_window(framing.window, device=signals.device).sqrt()
    padded = functional.pad(signals, (margin, margin + -samples % hop))
    spectra = torch.fft.rfft(padded.unfold(-1, framing.window, hop) * window)
    encoded = torch.einsum("sfcp,sptf->sctf", matrices, spectra)
    # The Hann windows that lie over a sample add up to half of their number.
    frames = torch.fft.irfft(encoded.contiguous()) * (window * 2 / LINEAR_OVERLAP)
    parts = frames.unflatten(-1, (LINEAR_OVERLAP, hop))
    hops = parts.shape[2] - LINEAR_OVERLAP + 1
    overlapping = [
        parts[:, :, LINEAR_OVERLAP - 1 - part :, part][:, :, :hops]
        for part in range(LINEAR_OVERLAP)
    ]
    return torch.stack(overlapping).sum(0).flatten(-2)[..., :samples]
