"""Pure NumPy acoustics: conventions, the STFT, array responses and the room renderer."""
