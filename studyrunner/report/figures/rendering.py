"""Figures as the bytes of their files, drawn on several cores where that is safe."""

import io
import os
import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from studyrunner.forking import spare_cores
from studyrunner.report.figures.fonts import without_tex

_DPI = 170
_MOST_PROCESSES = 4


class Drawn(NamedTuple):
    files: dict[str, bytes]  # by ending
    description: str  # for a reader who cannot see it


def _described(figure: Figure) -> str:
    """By its own titles and the labels of its axes."""
    titles = [re.sub(r"\n(?=[A-Z])", ". ", figure.get_suptitle()), *(axes.get_title() for axes in figure.axes)]
    up, along = (
        {label(axes): None for axes in figure.axes if label(axes)} for label in (Axes.get_ylabel, Axes.get_xlabel)
    )
    up |= dict.fromkeys(filter(None, [figure.get_supylabel()]))
    parts = [*dict.fromkeys(filter(None, titles)), *[f"Across: {'; '.join(along)}"] * bool(along)]
    parts += [f"Up: {'; '.join(up)}"] * bool(up)
    return " ".join(". ".join(parts).replace(r"\$", "$").split()) + "."


@without_tex
def _render(draw: Callable[[], Figure], pdf: bool) -> Drawn:
    """`savefig` would draw each figure once more, only to lay it out."""
    figure = draw()
    png, vector = io.BytesIO(), io.BytesIO()
    figure.set_dpi(_DPI)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # from every font; the page's own text still spells it
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
        Image.frombuffer("RGBA", size, pixels).convert("RGB").save(png, "png", dpi=(_DPI, _DPI), compress_level=3)
        if not pdf:
            return Drawn({"png": png.getvalue()}, _described(figure))
        figure.set_layout_engine(None)  # laid out already
        figure.savefig(vector, format="pdf", metadata={"CreationDate": None})
    return Drawn({"png": png.getvalue(), "pdf": vector.getvalue()}, _described(figure))


def render_all(figures: Mapping[str, Callable[[], Figure]], pdf: bool) -> dict[str, Drawn]:
    """Forked helpers share the work where they can, since they need no copy of the results."""
    drawn: dict[str, Drawn] = {}
    if (helpers := min(spare_cores(), len(figures) - 1, _MOST_PROCESSES - 1)) > 0:
        with suppress(OSError, EOFError):  # where processes are rationed, or one is killed
            drawn = _with_helpers(figures, pdf, helpers)
    return {name: drawn.get(name) or _render(draw, pdf) for name, draw in figures.items()}


def _with_helpers(figures: Mapping[str, Callable[[], Figure]], pdf: bool, count: int) -> dict[str, Drawn]:
    """Each process takes the next figure when it is free. One that fails in a helper is left out."""
    import multiprocessing

    context = multiprocessing.get_context("fork")
    names = list(figures)[:256]
    taken, hand_out = os.pipe()  # a byte for each figure is the queue
    os.write(hand_out, bytes(range(len(names))))
    os.close(hand_out)

    parent = os.getpid()

    def work(drawn: dict[str, Drawn]) -> dict[str, Drawn]:
        while parent in (os.getpid(), os.getppid()) and (position := os.read(taken, 1)):
            name = names[ord(position)]
            drawn[name] = _render(figures[name], pdf)
        return drawn

    def help_out(sender: Any, receivers: list[Any]) -> None:
        for receiver in receivers:  # so that sending fails, and does not wait for ever, if the parent was killed
            receiver.close()
        drawn: dict[str, Drawn] = {}
        with suppress(BaseException):
            work(drawn)
        with suppress(OSError):
            sender.send(drawn)

    helpers: list[tuple[Any, Any]] = []
    try:
        for _ in range(count):
            receiver, sender = context.Pipe(duplex=False)
            receivers = [receiver, *(earlier for _, earlier in helpers)]
            (process := context.Process(target=help_out, args=[sender, receivers], daemon=True)).start()
            sender.close()
            helpers.append((process, receiver))
        drawn = work({})
        for _, receiver in helpers:
            drawn |= receiver.recv()
        return drawn
    finally:
        os.close(taken)
        for process, _ in helpers:
            process.kill()
            process.join()
