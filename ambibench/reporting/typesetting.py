"""Tables set for a terminal, Markdown, LaTeX or CSV. Users' text stays text."""

import re
import textwrap
from collections.abc import Iterator, Sequence

import pandas as pd
from rich.cells import cell_len

from ambibench.reporting import latex
from ambibench.reporting.table import Cell, Row, Table

# In characters. A wider table goes on below, with its labels repeated.
_TERMINAL_WIDTH = 120
_PAGE_WIDTH = 105
_ROOMY_PAGE_WIDTH = 84  # Beyond this, LaTeX gets smaller type.
_ROWS_PER_PAGE = 42
LATEX_PREAMBLE = "% Needs \\usepackage{booktabs}\n"


def render(tables: Sequence[Table], form: str) -> str:
    """The tables, one after another. ``form`` is ``text``, ``markdown`` or ``latex``."""
    preamble = LATEX_PREAMBLE if form == "latex" else ""
    setter = {"text": _text, "markdown": _markdown, "latex": _latex}[form]
    return preamble + "\n".join(map(setter, tables))


def csv_text(frame: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def inert(cell: object) -> object:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@"))
        return f"'{cell}" if is_formula else cell

    return frame.map(inert).to_csv(index=False, float_format="%.9g", lineterminator="\n")


def caption_of(table: Table, mark: str) -> str:
    """Return the finding and the note, and say that ``mark`` shows the best values."""
    legend = f"{mark} marks the best of a column." if table.has_marks else ""
    return " ".join(filter(None, (table.finding, table.note, legend)))


def _joined(value: str, interval: str) -> str:
    return f"{value} {interval}" if interval else value


def _panels(table: Table, width: int) -> list[list[str]]:
    """The columns, in runs that fit the width. Each run starts with the labels."""

    def needs(columns: list[str]) -> int:
        texts = ([c, *(_joined(r[c].text, r[c].interval) for r in table.rows)] for c in columns)
        return sum(max(map(cell_len, column)) + 3 for column in texts)

    labels = table.label_columns
    panels = [list(labels)]
    for column in table.columns[len(labels) :]:
        if panels[-1] != labels and needs([*panels[-1], column]) > width:
            panels.append(list(labels))
        panels[-1].append(column)
    return panels


def _text(table: Table) -> str:
    lines = [table.title, *textwrap.wrap(caption_of(table, "A star"), 96, break_on_hyphens=False)]
    for columns in _panels(table, _TERMINAL_WIDTH):
        lines += ["", *_text_panel(table, columns)]
    return "\n".join(lines) + "\n"


def _text_panel(table: Table, columns: list[str]) -> Iterator[str]:
    """The lines of some of a table's ``columns``, aligned for a terminal."""

    def texts(row: Row) -> list[str]:
        cells = (row[name] for name in columns)
        return [_joined(c.text, c.interval) + ("*" if c.is_best else " ") for c in cells]

    head = [f"{name} " for name in columns]
    groups = {heading: list(map(texts, rows)) for heading, rows in table.groups.items()}
    body = (row for rows in groups.values() for row in rows)
    widths = [max(map(cell_len, column)) for column in zip(head, *body, strict=True)]

    def line(row: list[str]) -> str:
        padded = []
        for name, text, width in zip(columns, row, widths, strict=True):
            padding = " " * (width - cell_len(text))
            padded.append(text + padding if name in table.label_columns else padding + text)
        return f"  {' '.join(padded)}".rstrip()

    yield line(head)
    for heading, rows in groups.items():
        yield from [heading] * bool(heading)
        yield from map(line, rows)


def markdown_escape(text: str) -> str:
    """The text as Markdown that shows it, on one line, and does nothing else."""
    text = " ".join(text.split()).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"[\\`*_|~$]|\](?=[(\[])", r"\\\g<0>", text)


def markdown_grid(table: Table) -> str:
    """The table and its rows' remarks in Markdown, without its title and note."""

    def shown(cell: Cell) -> str:
        text = markdown_escape(cell.text)
        return _joined((f"**{text}**" if cell.is_best else text) + cell.marks, cell.interval)

    lines = [
        list(map(markdown_escape, table.columns)),
        [":--" if name in table.label_columns else "--:" for name in table.columns],
    ]
    for heading, rows in table.groups.items():
        if heading:
            lines.append([f"**{markdown_escape(heading)}**"] + [""] * (len(table.columns) - 1))
        lines += [[shown(row[name]) for name in table.columns] for row in rows]
    remarks = "".join(
        f"- *{markdown_escape(row['Method'].text)}*: {markdown_escape(row.remark)}\n"
        for row in table.rows
        if row.remark
    )
    return "".join(f"| {' | '.join(line)} |\n" for line in lines) + (remarks and f"\n{remarks}")


def markdown_captioned(table: Table) -> str:
    """The table in Markdown under its note, without its title."""
    return f"{markdown_escape(caption_of(table, 'Bold'))}\n\n{markdown_grid(table)}"


def _markdown(table: Table) -> str:
    return f"### {markdown_escape(table.title)}\n\n{markdown_captioned(table)}"


def _latex(table: Table) -> str:
    """A float cannot run over a page, so a long table becomes several."""
    panels = _panels(table, _PAGE_WIDTH)
    is_roomy = len(_panels(table, _ROOMY_PAGE_WIDTH)) == 1
    size = r"\footnotesize" if is_roomy else r"\scriptsize\setlength{\tabcolsep}{3pt}"
    pages: list[dict[str, list[Row]]] = [{}]
    for heading, rows in table.groups.items():
        length = sum(len(group) + 2 for group in (*pages[-1].values(), rows)) * len(panels)
        if pages[-1] and length > _ROWS_PER_PAGE:
            pages.append({})
        pages[-1][heading] = rows
    lines = []
    for page, groups in enumerate(pages):
        caption = "Continued." if page else caption_of(table, "Bold")
        lines += [r"\begin{table}", rf"\centering{size}"]
        lines.append(rf"\caption{{{latex.escape(f'{table.title}. {caption}')}}}")
        tabulars = ("\n".join(_tabular(table, columns, groups)) for columns in panels)
        lines += ["\n\\par\\medskip\n".join(tabulars), r"\end{table}", ""]
    return "\n".join(lines)


def _tabular(table: Table, columns: list[str], groups: dict[str, list[Row]]) -> Iterator[str]:
    """The lines of a LaTeX ``tabular`` with some of a table's columns and rows."""

    def shown(cell: Cell) -> str:
        text = latex.escape(cell.text)
        return _joined(rf"\textbf{{{text}}}" if cell.is_best else text, latex.escape(cell.interval))

    sides = "".join("l" if name in table.label_columns else "r" for name in columns)
    yield from (rf"\begin{{tabular}}{{{sides}}}", r"\toprule")
    yield " & ".join(map(latex.escape, columns)) + r" \\"
    for heading, rows in groups.items():
        yield r"\midrule"
        if heading:
            yield rf"\multicolumn{{{len(columns)}}}{{l}}{{\textit{{{latex.escape(heading)}}}}} \\"
        for row in rows:
            yield " & ".join(shown(row[name]) for name in columns) + r" \\"
    yield from (r"\bottomrule", r"\end{tabular}")
