"""A recording: the microphones' channels of a take, surveyed before they are encoded."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ambibench.acoustics.baffles import MEASURED
from ambibench.acoustics.clipping import CLIPPED_SHARE, at_full_scale
from ambibench.acoustics.conventions import FloatArray
from ambibench.arrays.health import CrossSpectra, find_faults
from ambibench.arrays.reading import Device
from ambibench.corpora.sound_files.blocks import Blocks
from ambibench.errors import AmbibenchError
from ambibench.recordings.amplification import find_roll_off, find_wind
from ambibench.recordings.blocks import BLOCK
from ambibench.recordings.channels import choose_channels
from ambibench.recordings.impulses import Envelope
from ambibench.recordings.levels import Levels
from ambibench.recordings.take import Take

# An offset is worth a note if it is this share of the signal's RMS.
_NOTABLE_OFFSET = 0.1


class Recording:
    """One channel for each microphone of ``device``. ``channels`` is the text of ``--channels``.

    Attributes:
        rate: In hertz.
        timecode: When it starts, if its files say so.
        samples: In each channel, once surveyed.
        level: The RMS over all channels without their offsets, once surveyed.
        is_impulse_response: Whether it looks like one, once surveyed.
    """

    def __init__(self, paths: Sequence[Path], channels: str | None, device: Device) -> None:
        self._device, self._take = device, Take(paths, len(device.positions))
        self._channels, self._channel_notes = choose_channels(self._take, channels, device)
        self.rate, self.timecode = self._take.rate, self._take.timecode
        self.samples, self.level, self.is_impulse_response = 0, 1.0, False
        self._offsets: FloatArray = np.zeros(len(self._channels))

    def blocks(self) -> Blocks:
        """Blocks (microphone, sample) without DC and at RMS 1, like the benchmark's mixtures."""
        for block in self._as_stored(BLOCK):
            yield ((block - self._offsets[:, None]) / self.level).astype(np.float32)

    def survey(self) -> list[str]:
        """Read it once, and return what the user should know about the files and channels."""
        spectra = CrossSpectra(len(self._channels), self.rate)
        levels, self.samples = Levels(len(self._channels), spectra.frame), 0
        clipped, envelope = np.zeros(len(self._channels)), Envelope(spectra.frame, self.rate)
        for block in self._as_stored(spectra.frame * max(1, BLOCK // spectra.frame)):
            if not (finite := np.isfinite(block)).all():
                sample, mic = np.argwhere(~finite.T)[0]
                raise AmbibenchError(
                    f"{self._take.sources[self._channels[mic]]} holds NaN or infinity at "
                    f"{(self.samples + sample) / self.rate:.2f} s. Repair it."
                )
            for meter in (levels, spectra, envelope):
                meter.add(block)
            clipped += at_full_scale(block).sum(1)
            self.samples += block.shape[1]
        notes = self._channel_notes + self._take.notes()
        self._offsets, rms = levels.offsets(), levels.rms()
        self.level, self.is_impulse_response = rms or 1.0, envelope.is_impulse_response()
        if (offset := np.abs(self._offsets).max()) > _NOTABLE_OFFSET * rms:
            notes.append(f"A DC offset of up to {offset:.2g} of full scale was taken out.")
        if not rms:
            notes.append("Warning: the recording is silent.")
        if clipped.max() > max(CLIPPED_SHARE * self.samples, 1):
            notes.append(
                f"Warning: the recording is clipped, in {clipped.max() / self.samples:.1%} of the "
                f"samples of channel {self._channels[clipped.argmax()] + 1}, which spoils the "
                "directions there. Record with less gain."
            )
        return [*notes, *self._spectral_warnings(spectra)]

    def _as_stored(self, size: int) -> Blocks:
        return (block[self._channels] for block in self._take.blocks(size))

    def _spectral_warnings(self, spectra: CrossSpectra) -> Iterator[str]:
        """Warnings of faulty channels, of wind, and of a loudspeaker's roll-off in the ATFs."""
        faults = find_faults(spectra, self._device)
        for mic, symptom, remedy, _ in faults:
            yield (
                f"Warning: {self._channel_of(mic)} {symptom}, which spoils the directions. "
                f"{f'{remedy}, or leave' if remedy else 'Leave'} it out of --channels, and row "
                f"{mic + 1} out of the array."
            )
        windy = find_wind(spectra, self._device)
        if windy is not None and all(fault.may_be_wind for fault in faults):
            yield (
                "Warning: there is wind or handling noise at low frequencies, most of all in "
                f"{self._channel_of(windy)}, and encoding amplifies it. Filter every channel "
                "alike first: sox IN.wav OUT.wav highpass 200 highpass 200"
            )
        if self._device.baffle == MEASURED and (fall := find_roll_off(spectra, self._device)):
            yield (
                f"Warning: the measured responses roll off, by {fall.fall_db:.0f} dB at "
                f"{fall.frequency / 1000:.1f} kHz, but the recording does not, so encoding raises "
                "its treble. The fall is probably the loudspeaker's. Divide the responses by the "
                "loudspeaker's own, or low-pass the output."
            )

    def _channel_of(self, mic: int) -> str:
        """A microphone's channel as the user counts it, with its file if there are several."""
        channel = self._channels[mic]
        file = f" ({self._take.sources[channel]})" if len(self._take.files) > 1 else ""
        return f"channel {channel + 1}{file}"
