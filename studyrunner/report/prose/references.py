"""Citations in the text, and the list of works as text and as BibTeX."""

import re
import unicodedata
from collections.abc import Iterable

from studyrunner.plugin import Reference
from studyrunner.report.choice.names import joined
from studyrunner.report.tables.markup import latex_text

PAPADOGEORGOU = Reference(
    authors=("Papadogeorgou, G.", "Mealli, F.", "Zigler, C. M."),
    year=2019,
    title="Causal inference with interfering units for cluster and population level treatment allocation programs",
    journal="Biometrics",
    volume="75",
    pages="778-787",
)
HUDGENS = Reference(
    authors=("Hudgens, M. G.", "Halloran, M. E."),
    year=2008,
    title="Toward causal inference with interference",
    journal="Journal of the American Statistical Association",
    volume="103",
    pages="832-842",
)
IMAI = Reference(
    authors=("Imai, K.", "Jiang, Z.", "Malani, A."),
    year=2021,
    title="Causal inference with interference and noncompliance in two-stage randomized experiments",
    journal="Journal of the American Statistical Association",
    volume="116",
    pages="632-644",
)
IMAI_KING_NALL = Reference(
    authors=("Imai, K.", "King, G.", "Nall, C."),
    year=2009,
    title="The essential role of pair matching in cluster-randomized experiments, with application to the Mexican "
    "universal health insurance evaluation",
    journal="Statistical Science",
    volume="24",
    pages="29-53",
)
BASSE = Reference(
    authors=("Basse, G. W.", "Feller, A.", "Toulis, P."),
    year=2019,
    title="Randomization tests of causal effects under interference",
    journal="Biometrika",
    volume="106",
    pages="487-494",
)
LIU = Reference(
    authors=("Liu, L.", "Hudgens, M. G.", "Becker-Dreps, S."),
    year=2016,
    title="On inverse probability-weighted estimators in the presence of interference",
    journal="Biometrika",
    volume="103",
    pages="829-842",
)
ARONOW = Reference(
    authors=("Aronow, P. M.", "Samii, C."),
    year=2017,
    title="Estimating average causal effects under general interference, with application to a social network "
    "experiment",
    journal="The Annals of Applied Statistics",
    volume="11",
    pages="1912-1947",
)
LEUNG = Reference(
    authors=("Leung, M. P.",),
    year=2023,
    title="Cluster-randomized trials with cross-cluster interference",
    journal="arXiv:2310.18836",
)
MORRIS = Reference(
    authors=("Morris, T. P.", "White, I. R.", "Crowther, M. J."),
    year=2019,
    title="Using simulation studies to evaluate statistical methods",
    journal="Statistics in Medicine",
    volume="38",
    pages="2074-2102",
)


class Bibliography:
    """The works that a text has cited."""

    def __init__(self) -> None:
        self._works: set[Reference] = set()

    def cite(self, sentence: str, works: Iterable[Reference]) -> str:
        """The sentence with the works before its full stop."""
        self._works.update(works := list(works))
        return f"{sentence.rstrip('.')} ({'; '.join(map(_short, works))})." if works else sentence

    @property
    def works(self) -> list[Reference]:
        return sorted(self._works, key=lambda work: (work.authors, work.year, work.title))


def _surnames(work: Reference) -> list[str]:
    return [author.partition(",")[0] for author in work.authors] or ["Anonymous"]


def _short(work: Reference) -> str:
    names = _surnames(work)
    return f"{joined(names) if len(names) < 3 else f'{names[0]} et al.'}, {work.year}"


def in_full(work: Reference) -> str:
    where = ", ".join(filter(None, [f"{work.journal} {work.volume}".strip(), work.pages.replace("-", "–")]))
    return f"{joined(list(work.authors))} ({work.year}). {work.title}. {where}."


def bibtex(works: Iterable[Reference]) -> str:
    entries: dict[str, str] = {}
    for work in works:
        surname = unicodedata.normalize("NFKD", _surnames(work)[0].split()[0])
        key = re.sub("[^a-z]", "", surname.lower()) + str(work.year)
        while key in entries:
            key += "a"
        fields = {
            "author": " and ".join(map(latex_text, work.authors)),
            "title": f"{{{latex_text(work.title)}}}",
            "journal": latex_text(work.journal),
            "year": str(work.year),
            "volume": latex_text(work.volume),
            "pages": "--".join(map(latex_text, work.pages.split("-"))),
        }
        entries[key] = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items() if value)
    return "\n\n".join(f"@article{{{key},\n{fields}}}" for key, fields in entries.items())
