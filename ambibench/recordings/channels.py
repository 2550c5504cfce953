"""Which channel of a take belongs to which microphone, and reasons to doubt that choice."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from ambibench.arrays.reading import Device
from ambibench.corpora.sound_files.metadata import are_ambisonic_names
from ambibench.errors import AmbibenchError
from ambibench.recordings.take import Take

_JOINING = "join them first: sox PART1.wav PART2.wav TAKE.wav"
_NOT_AGAIN = "Encode the microphones' own signals (A-format)"


def choose_channels(take: Take, given: str | None, device: Device) -> tuple[list[int], list[str]]:
    """The channel of each microphone, counted from 0, and notes on that choice.

    ``given`` is the text of ``--channels``, which overrules all that the files say.
    """
    names, mics = _channel_names(take), len(device.positions)
    if given is not None:
        channels = _parsed(given, len(names))
        _require_one_for_each(take, "--channels picks", len(channels), mics)
        return channels, list(_doubts_about_given(take, channels, names))
    if evidence := _ambisonic_evidence(take, range(len(names)), names):
        raise AmbibenchError(
            f"{evidence}. {_NOT_AGAIN}. If the file does hold those, list them in --channels."
        )
    by_name = _matched(device.names or [], names)
    # A number in a name may be only the recorder's own count of its tracks.
    if by_name and not any(re.search(r"\d", names[channel]) for channel in by_name):
        taken = ", ".join(names[channel] for channel in by_name)
        text = f"The channels were matched to the array's rows by their names: {taken}."
        return by_name, [text] if by_name != list(range(len(names))) else []
    subject = f"{take.sources[0]} has" if len(take.files) == 1 else "Side by side, the files have"
    _require_one_for_each(take, subject, len(names), mics)
    return list(range(mics)), list(_doubts_about_order(take, names, device))


def _parsed(text: str, count: int) -> list[int]:
    """The channels of ``--channels``, counted from 0, in a take with ``count`` channels."""
    numbers: list[int] = []
    for part in re.split(r"[,\s]+", text.strip(", ")):
        match = re.fullmatch(r"([0-9]{1,4})(?:-([0-9]{1,4}))?", part)
        if not match or not all(1 <= int(end) <= count for end in match.groups(match[1])):
            raise AmbibenchError(
                f"--channels has {part!r}, but the channels are counted from 1 to {count}. "
                "Give a list such as 2,3,4,5 or 2-5."
            )
        first, last = map(int, match.groups(match[1]))
        numbers += range(first, last + 1) if first <= last else range(first, last - 1, -1)
    if len(set(numbers)) < len(numbers):
        raise AmbibenchError(f"--channels {text} names a channel twice. Give each once.")
    return [number - 1 for number in numbers]


def _require_one_for_each(take: Take, subject: str, channels: int, mics: int) -> None:
    """Refuse a take with another number of channels than the array has microphones."""
    if channels == mics:
        return
    remedy = "Pick one for each, in order, with --channels (from 1, such as 2,3,4,5)"
    if len(take.sources) < mics:
        remedy = "Give all the files of the take"
    elif len(take.files) > 1 and all(file.channels == mics for file in take.files):
        remedy = f"If the files are consecutive parts of a take, {_JOINING}. Or give one file"
    raise AmbibenchError(
        f"{subject} {channels} channels, but the array has {mics} microphones. {remedy}, or check "
        "--array."
    )


def _channel_names(take: Take) -> list[str]:
    """Each channel's track name. A mono file without one is named by how its name differs."""
    stems = [re.findall(r"[^\W_]+", file.path.stem) for file in take.files]
    shared = set.intersection(*map(set, stems))
    names = []
    for file, words in zip(take.files, stems, strict=True):
        own = " ".join(word for word in words if word not in shared) if file.channels == 1 else ""
        names += [name or own for name in file.metadata.channel_names]
    return names


def _matched(wanted: Sequence[str], names: Sequence[str]) -> list[int]:
    """The channel that has each wanted name. It is empty unless each has a channel of its own."""
    wanted, names = ([re.sub(r"[\W_]", "", n.lower()) for n in group] for group in (wanted, names))
    if len(set(wanted)) < len(wanted) or not all(n and names.count(n) == 1 for n in wanted):
        return []
    return [names.index(name) for name in wanted]


def _ambisonic_evidence(take: Take, channels: Sequence[int], names: Sequence[str]) -> str | None:
    """A sentence on why those channels are Ambisonic already, if the files show that they are."""
    paths = [take.sources[channel] for channel in channels]
    for file in take.files:
        if file.path in paths and file.metadata.is_b_format:
            return f"{file.path} is already Ambisonic: its header marks it as B-format"
    if are_ambisonic_names(chosen := [names[channel] for channel in channels]):
        subject = paths[0] if len(set(paths)) == 1 else "The recording"
        return f"{subject} is already Ambisonic: its channels are named {', '.join(chosen[:9])}"
    return None


def _doubts_about_given(take: Take, channels: list[int], names: list[str]) -> Iterator[str]:
    """Warnings on the ``channels`` that the user has chosen."""
    if evidence := _ambisonic_evidence(take, channels, names):
        yield f"Warning: {evidence}. {_NOT_AGAIN}, or the directions will be wrong."
    used = {take.sources[channel] for channel in channels}
    for file in take.files:
        if file.path not in used and file.channels >= len(channels):
            yield (
                f"Warning: --channels takes nothing from {file.path}, as the files lie side by "
                f"side. If they are consecutive parts of a take, {_JOINING}"
            )
    yield from _wildcard_warning([file.path for file in take.files])


def _doubts_about_order(take: Take, names: list[str], device: Device) -> Iterator[str]:
    """Warnings if the take's channels may be in another order than the microphones."""
    for file in take.files:
        if order := file.wav_order:
            yield (
                f"Warning: Ogg keeps {file.channels} channels in another order than WAV does. If "
                f"{file.path} was converted from a WAV file, its channels {order} are that file's "
                "in order, so give them as --channels. Better, use the WAV file."
            )
    expected = device.names or (_corner_names(device) if len(take.files) > 1 else [])
    if (by_name := _matched(expected, names)) != sorted(by_name):
        yield (
            f"Warning: the channels were taken in the order {', '.join(names)}, but the array's "
            f"rows are {', '.join(expected)}. To go by those names, give --channels "
            f"{','.join(str(channel + 1) for channel in by_name)}."
        )
    else:
        yield from _wildcard_warning([file.path for file in take.files])


def _corner_names(device: Device) -> list[str]:
    """What a tetrahedron's capsules are called: FLU is the one at the front, left and up."""
    offsets = device.positions - device.positions.mean(0)
    return ["BF"[x > 0] + "RL"[y > 0] + "DU"[z > 0] for x, y, z in offsets.tolist()]


def _wildcard_warning(paths: Sequence[Path]) -> list[str]:
    """A shell's ``*`` puts 10 before 2."""
    names = [str(path) for path in paths]
    numbers = [[int(number) for number in re.findall("[0-9]+", name)] for name in names]
    is_one_series = len({re.sub("[0-9]+", "", name) for name in names}) == 1
    # Some locales sort as if the punctuation were not there.
    is_alphabetical = any(
        names == sorted(names, key=key) for key in (str, lambda name: re.sub(r"[\W_]", "", name))
    )
    if not (is_one_series and is_alphabetical) or numbers == sorted(numbers):
        return []
    late = next(i for i in range(1, len(names)) if numbers[i] < numbers[i - 1])
    return [
        f"Warning: {names[late - 1]} comes before {names[late]}, as a shell's * sorts them. The "
        "files are taken in the order given, so list them in the order of the microphones."
    ]
