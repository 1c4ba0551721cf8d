"""A figure that draws labels in any script for which a font is installed."""

import functools
import re
from collections.abc import Callable
from contextlib import suppress
from typing import ParamSpec, TypeVar

from matplotlib import font_manager, rc_context
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

P = ParamSpec("P")
R = TypeVar("R")


@functools.cache
def _letters(file: str) -> frozenset[int]:
    with suppress(OSError, RuntimeError, ValueError):
        if (font := FT2Font(file)).scalable and "Last Resort" not in font.family_name:  # which draws boxes
            return frozenset(font.get_charmap())
    return frozenset()


@functools.cache
def _installed() -> list[font_manager.FontEntry]:
    """Upright and regular ones first. Matplotlib's own list is cached, and lacks any font installed since."""
    manager = font_manager.fontManager
    for file in set(font_manager.findSystemFonts()) - {entry.fname for entry in manager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError, NotImplementedError):
            manager.addfont(file)
    return sorted(
        manager.ttflist,
        key=lambda font: (font.style != "normal", font.weight != 400, "Sans" not in font.name, font.name),
    )


@functools.cache
def _families(missing: frozenset[int]) -> list[str]:
    """Few that between them have as many of the letters as any do."""
    families = []
    while missing and (best := max(_installed(), key=lambda entry: len(missing & _letters(entry.fname)), default=None)):
        if not missing & _letters(best.fname):
            break
        families.append(best.name)
        missing -= _letters(best.fname)
    return families


def without_tex(draw: Callable[P, R]) -> Callable[P, R]:
    """Labels are plain text with a user's own words in them, which TeX or matplotlib's own mathematics would break.

    So this ignores any `text.usetex` in the user's settings, and escapes the dollar signs in a figure that is returned.
    """

    @functools.wraps(draw)
    @rc_context({"text.usetex": False, "text.parse_math": True})
    def in_plain_text(*arguments: P.args, **keywords: P.kwargs) -> R:
        drawn = draw(*arguments, **keywords)
        for text in drawn.findobj(Text) if isinstance(drawn, Figure) else ():
            if r"\mathdefault" not in text.get_text():  # as in the powers of ten on an axis
                text.set_text(re.sub(r"(?<!\\)\$", r"\\$", text.get_text()))
        return drawn

    return in_plain_text


class MultilingualFigure(Figure):
    @without_tex
    def draw(self, renderer: RendererBase) -> None:
        if texts := [text for text in self.findobj(Text) if not text.get_text().isascii()]:
            usual = _letters(str(font_manager.findfont(font_manager.FontProperties())))
            needed = frozenset(ord(letter) for text in texts for letter in text.get_text() if letter.isprintable())
            if missing := needed - usual:
                for text in texts:
                    text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *_families(missing)])))
        super().draw(renderer)
