"""The benchmark's nine metrics.

Conventions: an estimate and its target are ACN/SN3D waveforms (4, N) at 16 kHz. Every metric is
finite for finite input. docs/metrics.md has the definitions.
"""

from ambibench.scoring.measures import evaluate, si_sdr

__all__ = ["evaluate", "si_sdr"]
