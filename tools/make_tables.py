"""The parts of the repository that are made from the entries. To rewrite them, in its root:

    python tools/make_tables.py

In the README and the manual, whatever stands between ``<!-- table NAME -->`` and
``<!-- end of table -->`` is replaced by the table of that name, such as ``v3-headline``.
"""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from ambibench.leaderboard.board import Board, cost_cells, read_boards
from ambibench.leaderboard.charts import cost_chart
from ambibench.leaderboard.entries import Entry
from ambibench.leaderboard.publishing import markdown
from ambibench.metrics.columns import METRICS
from ambibench.reports.summary import LS
from ambibench.reports.table import Cells, Row, Table, number, sign_of_gains
from ambibench.reports.tables import score_cell
from ambibench.reports.typesetting import markdown_captioned
from ambibench.support.console import note
from ambibench.support.errors import AmbibenchError, suggestion
from ambibench.support.files import write_whole
from ambibench.versions.catalogue import BENCHMARKS

_HEADLINE_ENTRIES = 5
_OPENING = "<!-- table "
_MARKED = re.compile(rf"({_OPENING}(\S+) -->\n)(?:(?!{_OPENING}).)*?(<!-- end of table -->)", re.S)


def schema_text() -> str:
    """The JSON Schema of entry.json, with the rules that the record leaves to its validators."""
    schema = Entry.model_json_schema()
    schema["properties"]["benchmark"]["enum"] = list(BENCHMARKS)
    schema["properties"]["means"]["additionalProperties"]["propertyNames"] = {"enum": list(METRICS)}
    with_tracks = [name for name, benchmark in BENCHMARKS.items() if benchmark.tracks]
    schema["if"] = {"properties": {"benchmark": {"enum": with_tracks}}}
    schema["then"] = {"required": ["track"], "properties": {"track": {"type": "string"}}}
    draft = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return json.dumps(draft | schema, indent=2) + "\n"


def headline(board: Board) -> Table:
    """The first few entries of the main ranking, the baseline and `ls`, in few columns."""
    metric, baseline, rows = METRICS[board.metric], board.baseline, []
    for track, ranked in board.tracks.items():
        for place, standing in enumerate(ranked):
            name, entry = standing.method, board.entries[standing.method].entry
            if place >= _HEADLINE_ENTRIES and name not in (baseline, LS):
                continue
            cells: Cells = {"Rank": standing.place, "Method": board.name_cell(name)}
            cells["Note"] = entry.tagline
            cells[metric.heading] = number(standing.score.mean, metric)
            gain = score_cell(board, name, board.ranking.splits, board.metric, baseline)
            cells[f"Gain over {baseline}"] = gain
            rows.append(Row(cells | cost_cells(entry), track.title if board.rules.tracks else ""))
    unit = f", in {metric.unit}" if metric.unit else ""
    note = f"{board.title}{unit}, over the {board.overall}, with paired 95% intervals."
    note += sign_of_gains(metric) + board.legend()
    return Table(board.title, note, rows, labels=3)


def with_tables(text: str, named: Mapping[str, Table], where: object) -> str:
    """The text with each marked table made anew. One that no entry fills is left blank."""
    unentered = set(BENCHMARKS) - {name.partition("-")[0] for name in named}

    def remade(match: re.Match[str]) -> str:
        opening, name, closing = match.groups()
        if name.partition("-")[0] in unentered or (name in named and not named[name].rows):
            return opening + closing
        if name not in named:
            raise AmbibenchError(f"{where} asks for the table {name!r}. {suggestion(name, named)}")
        return f"{opening}\n{markdown_captioned(named[name])}\n{closing}"

    remade_text, count = _MARKED.subn(remade, text)
    if count != text.count(_OPENING):
        raise AmbibenchError(f"{where} has a table with no <!-- end of table --> below it.")
    return remade_text


def made_texts(root: Path, boards: Sequence[Board]) -> dict[Path, str]:
    """What each text file of the repository that depends on the entries should hold."""
    named = {f"{board.rules.name}-headline": headline(board) for board in boards}
    pages = [root / "README.md", *sorted(root.glob("docs/*.md"))]
    return {
        root / "leaderboard/README.md": markdown(boards),
        root / "leaderboard/entry.schema.json": schema_text(),
        **{path: with_tables(path.read_text("utf-8"), named, path) for path in pages},
    }


def rewrite(root: Path) -> None:
    """Write the texts that have changed, and the newest benchmark's chart into docs."""
    boards = read_boards(root / "leaderboard")
    for path, text in made_texts(root, boards).items():
        if not path.exists() or path.read_text("utf-8") != text:
            write_whole(path, text)
            note(f"Rewrote {path}.")
    if chart := cost_chart(boards[0]):
        write_whole(root / "docs/cost.png", chart)


if __name__ == "__main__":
    try:
        rewrite(Path())
    except AmbibenchError as error:
        raise SystemExit(str(error)) from None
