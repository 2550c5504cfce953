"""The benchmark's ten metrics, and its curves against frequency.

An estimate and its target are ACN/SN3D waveforms ((order + 1)², N), at 16 kHz unless
``sample_rate`` says otherwise. Every metric is finite for finite input. docs/metrics.md has the
definitions and their sources.
"""

from ambibench.scoring.measures import curves, evaluate, si_sdr

__all__ = ["curves", "evaluate", "si_sdr"]
