"""Compiled kernels that several encoders share, and the SIMD register that they are written in."""
