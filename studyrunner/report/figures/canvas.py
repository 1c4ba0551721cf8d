"""What all figures share. Figures are made without pyplot, so they need no screen and leave no global state."""

import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from studyrunner.numerics import Array
from studyrunner.report.figures.fonts import MultilingualFigure

#: Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
GREY = "#666666"
#: Of every figure, in inches. Text of 8 points can then be read on a phone, and a figure fits a journal's page.
WIDTH = 5.2
ALPHA_LABEL = "α, mean probability of treatment"
LEGEND_STYLE: dict[str, Any] = {"loc": "outside lower center", "frameon": False, "fontsize": 9}


def colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def marker(position: int) -> str:
    """To go with `colour`, so that groups differ in grey too. The two repeat together only after 56 groups."""
    return "osD^vPX"[position % 7]


def _pieces(text: str, width: int) -> list[str]:
    """The parts between which a line may break: words, and the parts of a long name such as clustering.n_clusters=75.

    Only a part too long for any line is cut, as text in a script without spaces is.
    """
    pieces = []
    for word in re.findall(r"\S+ ?", text):
        parts = [word] if len(word.strip()) <= width else re.split(r"(?<=[_=/,:(\[-])|(?<=\.)(?=\D)", word)
        for part in filter(None, parts):
            fits = len(part.strip()) <= 1.5 * width
            pieces += [part] if fits else [part[start : start + width] for start in range(0, len(part), width)]
    return pieces


def plain(text: object, width: int = 40, lines: int = 2) -> str:
    """A user's label, wrapped, and with dollar signs that matplotlib will not read as mathematics.

    One that is too long loses its middle, since labels often differ only at their ends.
    """
    pieces, wrapped = _pieces(" ".join(str(text).split()), width), [""]
    for piece in pieces:
        if wrapped[-1] and len((wrapped[-1] + piece).strip()) > width:
            wrapped.append("")
        wrapped[-1] += piece
    if len(wrapped) > lines:
        endings = ("".join(pieces[start:]) for start in range(len(pieces)))
        ending = next((ending for ending in endings if len(ending) <= width // 2), pieces[-1][-(width // 2) :])
        start = _pieces(wrapped[lines - 1], width)
        while len(start) > 1 and len("".join(start)) + len(ending) >= width:
            start.pop()
        wrapped[lines - 1 :] = [f"{''.join(start).strip()}…{ending}"]
    shown = "\n".join(line.strip() for line in wrapped)
    return shown.replace("$", r"\$").replace("_", " _", shown.startswith("_"))  # legends hide labels that start with _


def tidy(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    return axes


def panel(title: str, x_label: str, y_label: str, height: float = 4) -> tuple[Figure, Axes]:
    """A figure with one pair of axes, narrow enough to read on a phone."""
    figure = MultilingualFigure(figsize=(WIDTH, height), layout="constrained")
    axes = tidy(figure.subplots())
    figure.suptitle(title, fontsize=11)
    axes.set(xlabel=x_label, ylabel=y_label)
    return figure, axes


def legend(figure: Figure, columns: int = 2, **style: Any) -> None:
    """Below the axes, where it hides no data."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))  # each label once
    figure.legend(entries.values(), entries, ncols=columns, **LEGEND_STYLE, **style)


def zero_line(axes: Axes) -> None:
    axes.axhline(0, color=GREY, linewidth=0.8, zorder=1)


def mark_gaps(axes: Axes, x: Array, shade: str = GREY, label: str = "not estimable", marker: str = "x") -> None:
    """Marks on the x axis itself, where there is no estimate to draw."""
    if len(x):
        style: dict[str, Any] = {"color": shade, "markersize": 6, "label": label, "clip_on": False}
        axes.plot(x, np.zeros(len(x)), marker, transform=axes.get_xaxis_transform(), **style)


def mark_row_gap(axes: Axes, y: float) -> None:
    """In a forest plot's row that has no estimate."""
    axes.annotate("not estimable", (0.02, y), xycoords=("axes fraction", "data"), va="center", color=GREY, fontsize=8)
