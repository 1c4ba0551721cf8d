"""The nominal coverage of each value of a trial's column of arms."""

import contextlib
import re
import shlex
from collections.abc import Mapping, Sequence

import numpy as np

from studyrunner.plugin import Array, Sample, require, warn

from .._thresholds import COVERAGE_GAP, RELABELLING_MARGIN
from .._wording.phrases import joined

_LIKE_A_CONTROL = re.compile(r"control|^ctr?l$|placebo|none|usual|standard|^0$", re.IGNORECASE)

Levels = dict[str, float] | Sequence[float] | None


class ArmColumn:
    """Its V `values`, sorted. Arrays are (V,) and follow them."""

    def __init__(self, sample: Sample, name: str) -> None:
        self.name = name
        self.values, self.of_cluster = np.unique(sample.cluster_values(name), return_inverse=True)
        self.labels = sample.labels(name)
        #: The positions of the values in the order that the file gives them, as of a factor.
        self.file_order = np.searchsorted(self.values, np.array(self.labels.values, dtype=self.values.dtype))
        self.names = np.array(self.labels.names, dtype=object)[np.argsort(self.file_order)]
        #: For each value, the shares treated in its clusters.
        self.observed = [sample.coverage[self.of_cluster == position] for position in range(len(self.values))]
        self._shares = np.array([shares.mean() for shares in self.observed])
        self._spellings = [_canonical(value) for value in self.values.tolist()]

    def nominal_coverage(self, levels: Levels) -> Array:
        """For arms that are known by their coverage."""
        if levels is not None:
            return self.given_coverage(levels)
        if sorted(np.unique(shares).tolist() for shares in self.observed) == [[0], [1]]:
            return self._shares  # whole clusters were randomised, however that is coded
        coverage = self.own_coverage(strictly=False)
        require(
            coverage is not None,
            f"The arms are not coverages: the values of {self.name!r} do not say what share of a cluster each arm "
            f"treats. {self._advice()}",
        )
        assert coverage is not None
        return coverage

    def own_coverage(self, strictly: bool = True) -> Array | None:
        """The values themselves, if they can be coverages. `strictly`, all must be near the shares treated."""
        try:
            coverage = np.array(self._spellings, dtype=float)
        except ValueError:
            return None
        checked = np.isin(coverage, (0, 1)) | strictly  # arms coded 0 and 1 are often a low and a high coverage
        fits = np.all(np.abs(self._shares - coverage)[checked] < COVERAGE_GAP)
        return coverage if coverage.min() >= 0 and coverage.max() <= 1 and fits else None

    def given_coverage(self, levels: Mapping[str, float] | Sequence[float]) -> Array:
        coverage = self._by_key(levels) if isinstance(levels, Mapping) else self._by_position(levels)
        self._warn_of_relabelling(coverage)
        return coverage

    def _by_key(self, levels: Mapping[str, float]) -> Array:
        given = {_canonical(key): level for key, level in levels.items()}
        keys = self._spellings if given.keys() >= set(self._spellings) else list(map(_canonical, self.names))
        require(given.keys() >= set(keys), f"propensity.levels leaves out an arm. {self._advice()}")
        return np.array([given[key] for key in keys])

    def _by_position(self, levels: Sequence[float]) -> Array:
        """A list of levels follows the file's order, unless the shares treated show that it is sorted."""
        require(
            len(levels) == len(self.values),
            f"propensity.levels has {len(levels)} values for {len(self.values)} arms. {self._advice()}",
        )
        as_sorted = np.array(levels)
        as_declared = as_sorted[np.argsort(self.file_order)]
        if np.abs(self._shares - as_sorted).max() + COVERAGE_GAP >= np.abs(self._shares - as_declared).max():
            return as_declared
        warn(
            f"propensity.levels is taken in the alphabetical order of {self.name!r}, and not in its file's order, "
            "because the observed shares treated fit that order better. To remove the doubt, give "
            f"{self._levels_setting(as_sorted)}."
        )
        return as_sorted

    def _pools(self, coverage: Array) -> list[str]:
        """Each set of values that share a coverage, in words."""
        sets = (self.names[coverage == level].tolist() for level in dict.fromkeys(coverage.tolist()))
        return [joined(names) for names in sets if len(names) > 1]

    def warn_of_pooling(self, coverage: Array) -> None:
        if pools := self._pools(coverage):
            warn(
                f"Values of {self.name!r} that have the same coverage are pooled into one arm: {'; '.join(pools)}. "
                "If they were different treatments, the effects compare mixtures of them. To keep them apart, name "
                f"the control arm, as in {self._control_setting()}."
            )

    def _warn_of_relabelling(self, coverage: Array) -> None:
        """Warn if the column's own values are coverages, and fit the shares treated better than the levels do."""
        with contextlib.suppress(ValueError):
            own_misfit = np.abs(np.array(self._spellings, dtype=float) - self._shares).max()
            if own_misfit + RELABELLING_MARGIN < min(np.abs(self._shares - coverage).max(), COVERAGE_GAP):
                warn(
                    f"The values of {self.name!r} are coverages, and fit the shares treated better than "
                    "propensity.levels, which relabels them. Remove propensity.levels unless that is meant."
                )

    def _advice(self) -> str:
        """Levels to paste, unless they would pool values that may well be different treatments."""
        shares = np.array([float(f"{share:.2g}") for share in self._shares])
        held = ", ".join(f"{self.names[value]} ({shares[value]:.0%} treated)" for value in self.file_order)
        if not self._pools(shares):
            return (
                f"{self.name!r} holds {held}. Give each value its nominal coverage, as in "
                f"{self._levels_setting(shares)}."
            )
        return (
            f"{self.name!r} holds {held}. To compare each arm with your control arm, remove any propensity.levels "
            f"and name it, as in {self._control_setting()}."
        )

    def _control_setting(self) -> str:
        """With the likeliest control."""
        likeliest = min(self.file_order, key=lambda k: (not _LIKE_A_CONTROL.search(self.names[k]), self._shares[k]))
        return shlex.quote(f"propensity.control={self.names[likeliest]}")

    def _levels_setting(self, coverage: Array) -> str:
        """A mapping, or a list where a value cannot be a key on a command line."""
        levels = {str(self.values[value]): f"{coverage[value]:g}" for value in self.file_order}
        if all(re.fullmatch(r"(?!(?i:null)$)[\w.+/%@*-]+( [\w.+/%@*-]+)*", key, re.ASCII) for key in levels):
            return shlex.quote(f"propensity.levels={{{','.join(map(':'.join, levels.items()))}}}")
        return shlex.quote(f"propensity.levels=[{','.join(levels.values())}]")


def _canonical(value: object) -> str:
    """One spelling for 1, 1.0 and '1.00', and for 0.3 and its single-precision 0.30000001."""
    with contextlib.suppress(ValueError):
        number = float(str(value).replace(",", "."))
        widened = number % 1 and abs(number) < 1e9 and f"{float(np.float32(number)):.12g}" == f"{number:.12g}"
        return f"{float(str(np.float32(number))) if widened else number:.12g}"
    return str(value).casefold()
