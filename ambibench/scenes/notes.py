"""Notes on many files or rows, of which only a few are shown."""

from collections import Counter
from collections.abc import Mapping

from ambibench.console import note

_SHOWN_PER_TOPIC = 3


class Notes:
    """Gathers notes by topic, so that a thousand files with one fault give a few lines."""

    def __init__(self) -> None:
        self._shown: dict[str, list[str]] = {}
        self._hidden: Counter[str] = Counter()

    def add(self, notes: Mapping[str, str]) -> None:
        """Take in the notes on one file or row, by their topics."""
        for topic, text in notes.items():
            shown = self._shown.setdefault(topic, [])
            if text in shown:
                continue
            if len(shown) < _SHOWN_PER_TOPIC:
                shown.append(text)
            else:
                self._hidden[topic] += 1

    def lines(self) -> list[str]:
        """The first notes of each topic, and a count of the rest."""
        lines = []
        for topic, shown in self._shown.items():
            lines += shown
            if hidden := self._hidden[topic]:
                lines.append(f"The same holds for {hidden:,} more.")
        return lines

    def show(self) -> None:
        """Print the `lines`."""
        for line in self.lines():
            note(line)
