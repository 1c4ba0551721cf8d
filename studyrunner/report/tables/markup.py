"""A table as aligned text, HTML, LaTeX and Markdown. In each, a user's text stays text."""

import html
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from rich.cells import cell_len

from studyrunner.report.tables.latex_letters import latex_letter

_MINUS = re.compile(r"(?<![\w.])-(?=\d|inf)")


class TextTable(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1  # the rest hold numbers
    notes: tuple[str, ...] = ()


def table_of(columns: Mapping[str, Sequence[str]], text_columns: int, *notes: str) -> TextTable:
    return TextTable(list(columns), [list(row) for row in zip(*columns.values(), strict=True)], text_columns, notes)


def _widths(table: TextTable) -> list[int]:
    return [max(map(cell_len, column)) for column in zip(table.header, *table.rows, strict=True)]


def as_text(table: TextTable) -> str:
    """Text to the left and numbers to the right. Nothing is wrapped or cut short."""
    widths = _widths(table)
    lines = []
    for line in (table.header, ["-" * width for width in widths], *table.rows):
        cells = []
        for k, (cell, width) in enumerate(zip(line, widths, strict=True)):
            gap = " " * (width - cell_len(cell))
            cells.append(cell + gap if k < table.text_columns else gap + cell)
        lines.append("  ".join(cells).rstrip())
    return "\n".join([*lines, *table.notes])


def as_html(table: TextTable, caption: str = "") -> str:
    def line(tag: str, cells: list[str]) -> str:
        sides = ("left" if k < table.text_columns else "right" for k in range(len(cells)))
        pairs = zip(sides, map(html.escape, cells), strict=True)
        return "<tr>" + "".join(f'<{tag} style="text-align:{side}">{cell}</{tag}>' for side, cell in pairs) + "</tr>"

    above = f"<caption>{html.escape(caption)}</caption>" * bool(caption)
    rows = "".join(line("td", row) for row in table.rows)
    notes = f"<small><p>{'<br>'.join(map(html.escape, table.notes))}</p></small>" * bool(table.notes)
    return f"<table>{above}<thead>{line('th', table.header)}</thead><tbody>{rows}</tbody></table>{notes}"


def latex_text(text: str) -> str:
    return "".join(map(latex_letter, unicodedata.normalize("NFC", " ".join(text.split()))))


def as_latex(table: TextTable, caption: str) -> str:
    def line(cells: list[str]) -> str:
        signed = (cell if k < table.text_columns else _MINUS.sub("−", cell) for k, cell in enumerate(cells))
        return "    " + " & ".join(map(latex_text, signed)) + r" \\"

    wide = sum(width + 2 for width in _widths(table)) > 75
    columns = "l" * table.text_columns + "r" * (len(table.header) - table.text_columns)
    return "\n".join(
        [
            r"% Needs \usepackage{booktabs}. Some accents need T1 fontenc, and other scripts or symbols XeLaTeX.",
            r"\begin{table}",
            r"  \centering" + (r"\scriptsize\setlength{\tabcolsep}{3pt}" if wide else r"\footnotesize"),
            f"  \\caption{{{latex_text(' '.join([caption, *table.notes]))}}}\\smallskip",
            f"  \\begin{{tabular}}{{{columns}}}",
            r"    \toprule",
            line(table.header),
            r"    \midrule",
            *map(line, table.rows),
            r"    \bottomrule",
            r"  \end{tabular}",
            r"\end{table}",
        ]
    )


def markdown_text(text: str) -> str:
    """Also safe where a renderer reads HTML, mathematics or citations."""
    escaped = re.sub(r"[\\`*_{}\[\]|~$#@^!]", r"\\\g<0>", " ".join(text.split()))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def as_markdown(table: TextTable, caption: str) -> str:
    rule = ["---" if k < table.text_columns else "---:" for k in range(len(table.header))]
    header, *rows = ([*map(markdown_text, cells)] for cells in (table.header, *table.rows))
    lines = "\n".join(f"| {' | '.join(cells)} |" for cells in (header, rule, *rows))
    return "\n\n".join([markdown_text(caption), lines, *map(markdown_text, table.notes)])
