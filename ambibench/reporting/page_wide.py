"""A short table in LaTeX that runs across both columns of a paper's page."""

import re
import textwrap

from ambibench.reporting import latex
from ambibench.reporting.table import Cell, Table
from ambibench.reporting.typesetting import LATEX_PREAMBLE, caption_of

# A heading or a method's name that has more characters goes on in another line.
_HEADING_WIDTH = 9
_NAME_WIDTH = 18
_UNIT_AND_ARROW = re.compile(r"(.*?) ?((?:\(\S+\) )?[↑↓])?")


def latex_for_paper(table: Table, label: str) -> str:
    """Return a ``table*`` with a caption and the ``label``. Its first column holds the names."""
    first, *others = table.columns
    caption = f"{table.title}. {caption_of(table, 'Bold')}"
    sides = "l" + "r" * len(others)
    lines = [
        r"\begin{table*}[t]",
        rf"\caption{{{latex.escape(caption)}}}",
        rf"\label{{{label}}}",
        r"\smallskip\centering\footnotesize\setlength{\tabcolsep}{2pt}",
        rf"\begin{{tabular*}}{{\textwidth}}{{@{{\extracolsep{{\fill}}}}{sides}}}",
        r"\toprule",
        " & ".join([latex.escape(first), *map(_heading, others)]) + r" \\",
    ]
    is_aside = None
    for row in (row for rows in table.groups.values() for row in rows):
        if row.is_aside != is_aside:
            is_aside = row.is_aside
            lines.append(r"\midrule")
        name = _stacked(textwrap.wrap(row[first].text, _NAME_WIDTH), "l")
        lines.append(" & ".join([name, *(_number(row[column]) for column in others)]) + r" \\")
    lines += [r"\bottomrule", r"\end{tabular*}", r"\end{table*}", ""]
    return LATEX_PREAMBLE + "\n".join(lines)


def _heading(text: str) -> str:
    """Set a heading in narrow lines, of which the last holds any unit and arrow."""
    parts = _UNIT_AND_ARROW.fullmatch(text)
    words, unit = parts.groups() if parts else (text, None)
    return _stacked(
        [*textwrap.wrap(words, _HEADING_WIDTH, break_on_hyphens=False), *filter(None, [unit])], "r"
    )


def _stacked(pieces: list[str], side: str) -> str:
    lines = r"\\".join(map(latex.escape, pieces))
    if len(pieces) < 2:
        return lines
    return rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{lines}\end{{tabular}}"


def _number(cell: Cell) -> str:
    """A cell as LaTeX, with its bold face, its marks and its interval."""
    text = latex.escape(cell.text.replace("-", "−")) or "--"
    if cell.is_best:
        text = rf"\textbf{{{text}}}"
    if cell.marks:  # They hang to the right, so that the digits of a column stay in line.
        text += rf"\rlap{{\textsuperscript{{{latex.escape(cell.marks)}}}}}"
    if cell.interval:  # The space keeps this wide cell clear of the marks to its left.
        text = rf"\ \ {text}{{\scriptsize\,{latex.escape(cell.interval.replace(' ', ''))}}}"
    return text
