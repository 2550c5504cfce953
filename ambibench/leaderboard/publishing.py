"""Writing the leaderboard as a page with a player, as Markdown and as CSV."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from ambibench.encoders.registry import registered
from ambibench.leaderboard.board import (
    Board,
    about_the_entries,
    explanation,
    facts,
    further_tables,
    main_rankings,
    stated_means,
)
from ambibench.leaderboard.charts import cost_chart, devices_chart
from ambibench.leaderboard.entries import entry_folders, shipped_leaderboard, stated_name
from ambibench.metrics.columns import METRICS
from ambibench.reports.pages import Clip, clip_of, credits, data_url, fill
from ambibench.reports.typesetting import csv_text, render
from ambibench.scoring.contestants import method_contestant
from ambibench.scoring.examples import example_of
from ambibench.shards.folder import read_record
from ambibench.shards.reader import open_splits
from ambibench.support.console import progress
from ambibench.support.files import folder_name, packaged
from ambibench.support.overwriting import FilledFolder
from ambibench.versions.v3 import V3

Link = Callable[[str], str | None]
"""Gives the address of a file of the repository, such as docs/metrics.md, if it has one."""

_COLUMNS_IN_TERMINAL = 4
_CSV_DETAILS = {"benchmark", "track", "causal", "latency", "relative_time", "parameters", "notes"}


def installed_file(path: str) -> str | None:
    """The `Link` to a file on this machine. A clone has the manual, but a wheel only the cards."""
    file = packaged("baselines").parent / path
    return file.resolve().as_uri() if file.exists() else None


def write_leaderboard(boards: Sequence[Board], out: Path, data: Path) -> None:
    """Write the `leaderboard_files`, and remove the scores of former entries."""
    files = leaderboard_files(boards, data, installed_file)
    paths = {out / name: content for name, content in files.items()}
    folder = FilledFolder(out, "leaderboard")
    folder.require_own(paths)
    for path, content in paths.items():
        folder.write(path, content)
    for path in filter(folder.is_own, {*out.glob("scores/*/*.csv")} - {*paths}):
        path.unlink()


def overview(boards: Sequence[Board]) -> str:
    """For a terminal, the ranks, scores and gains on the boards that the user has entered.

    A user who has no entry gets the newest board.
    """
    shipped = shipped_leaderboard()
    entered = [
        board
        for board in boards
        if any(not each.folder.is_relative_to(shipped) for each in board.entries.values())
    ]
    tables = []
    for board in entered or boards[:1]:
        for table in main_rankings(board):
            first = table.columns[:_COLUMNS_IN_TERMINAL]
            rows = [replace(row, cells={name: row[name] for name in first}) for row in table.rows]
            title, note = f"{board.title}: {table.title}", (table.note + board.legend()).strip()
            tables.append(replace(table, title=title, note=note, rows=rows))
    return render(tables, "text")


def leaderboard_files(boards: Sequence[Board], data: Path, link: Link) -> dict[str, str | bytes]:
    """The content of index.html and of the files beside it, by their paths.

    Args:
        boards: the newest first. The two PNG files show that one.
        data: a folder of shards, which need not exist. Its scenes of v3 go into the player.
        link: for the manual and the model cards.
    """
    tabs = [_tab(board, data, link) for board in boards]
    sources = credits([split for board in boards for split in board.splits])
    files: dict[str, str | bytes] = {
        "index.html": fill("leaderboard.html", tabs=tabs, link=link, credits=sources),
        "leaderboard.md": markdown(boards),
        "leaderboard.csv": _means_as_csv(boards),
    }
    pictures = {"cost.png": tabs[0]["chart"], "devices.png": devices_chart(boards[0])}
    files |= {name: png for name, png in pictures.items() if png}
    for board in boards:
        for name, each in board.everyone.items():
            # Its only texts are those of the manifests, so no cell can be a formula.
            files[_scores_path(board, name)] = each.scores.dropna(axis=1, how="all").to_csv(
                index=False, lineterminator="\n"
            )
    return files


def markdown(boards: Sequence[Board]) -> str:
    """The tables of all boards."""
    text = (
        "# ambibench leaderboard\n\nThe manual's page docs/metrics.md defines the metrics and the "
        "terms. A causal method looks no further ahead than its latency.\n"
    )
    for board in boards:
        tables = [*main_rankings(board), *further_tables(board), about_the_entries(board)]
        parts = [f"\n## {board.title}", board.rules.question, *explanation(board)]
        text += "\n\n".join([*parts, render(tables, "markdown")])
    return text


def _means_as_csv(boards: Sequence[Board]) -> str:
    """The text of leaderboard.csv, which has a row for each entry and split."""
    rows = [
        {
            "method": name,
            **submission.entry.model_dump(include=_CSV_DETAILS),
            "split": split,
            **means,
            "order": board.highest_order(name),
        }
        for board in reversed(boards)
        for name, submission in board.entries.items()
        for split, means in submission.entry.means.items()
    ]
    return csv_text(pd.DataFrame(rows))


def _scores_path(board: Board, name: str) -> str:
    return f"scores/{board.rules.name}/{folder_name(name)}.csv"


def _tab(board: Board, data: Path, link: Link) -> dict[str, Any]:
    """All that the page shows of one benchmark."""
    baselines, chart = shipped_baselines(board), cost_chart(board)
    methods: dict[str, dict[str, Any]] = {}
    for name, each in board.everyone.items():
        links = {"Code": each.entry.code_url}
        if name in baselines:
            source = _source_of(name)
            links["Model card" if source.endswith(".md") else "Code"] = link(source)
        methods[name] = {
            "id": f"{board.rules.name}-entry-{len(methods)}",
            "entry": each.entry,
            "order": board.highest_order(name),
            "links": links | {"Scores of every scene (CSV)": _scores_path(board, name)},
            "facts": facts(board, name),
            "means": stated_means(each.entry),
            "audit": board.audits[name],
        }
    return {
        "board": board,
        "metric": METRICS[board.metric],
        "explanation": explanation(board),
        "rankings": main_rankings(board),
        "further": further_tables(board),
        "methods": methods,
        "orders": sorted(set(map(board.highest_order, board.entries))),
        "chart": chart,
        "chart_url": chart and data_url("image/png", chart),
        "clips": _clips(board, data) if board.rules == V3 else None,
    }


def _clips(board: Board, data: Path) -> list[Clip]:
    """The first scene of each split that ``data`` has, as the `shipped_baselines` encode it."""
    data, names = data.expanduser(), shipped_baselines(board)
    splits = [s for s in board.splits if (record := read_record(data / s)) and record.official]
    if not (splits and names):
        return []
    estimators = {name: method_contestant(name).loaded().estimator for name in names}
    metric, clips = METRICS[board.metric], []
    with progress("Encoding for the player", len(splits)) as advance:
        for scenes in open_splits(data, splits, limit=1):
            scene, examples, notes = scenes.published(0), {}, {}
            for name, estimator in estimators.items():
                examples[name] = example_of(scene, estimator(scene))
                scores = board.everyone[name].scores.set_index("scene")
                notes[name] = metric.in_brief(scores.at[scene.id, board.metric])
            clips.append(clip_of(examples, notes))
            advance(1)
    return clips


def shipped_baselines(board: Board) -> list[str]:
    """The names of the board's shipped entries whose code is one of ambibench's own baselines.

    Nothing that an entrant wrote has a say in this: `read_boards` has renamed any entry that only
    bears a shipped entry's name, and an installed plug-in is no baseline.
    """
    shipped = set(map(stated_name, entry_folders(shipped_leaderboard(), board.rules)))
    return [
        name
        for name in board.best_first()
        if name in shipped
        and name in registered()
        and registered()[name].module.startswith("ambibench.baselines.")
    ]


def _source_of(baseline: str) -> str:
    """Return the path in the repository of a baseline's model card, or else of its module."""
    spec = find_spec(registered()[baseline].module)
    assert spec and spec.origin
    module = Path(spec.origin)
    has_card = module.name == "__init__.py" and module.with_name("README.md").exists()
    source = module.with_name("README.md") if has_card else module
    return source.relative_to(packaged("baselines").parent).as_posix()
