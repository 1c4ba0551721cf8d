"""Covariates as numeric columns: categories, formulas, and gaps that are filled in and flagged."""

import itertools
from collections.abc import Mapping

import numpy as np

from studyrunner.errors import StudyError, listing, require
from studyrunner.intake.expressions.cluster_terms import Surroundings
from studyrunner.intake.expressions.formula import ModelFormula, check_design_size
from studyrunner.intake.values.variables import LARGEST, Variable
from studyrunner.messages import warn
from studyrunner.numerics import Array, independent_columns
from studyrunner.plugin import Covariates
from studyrunner.readers.table import Table


class CovariateColumns:
    """The covariates of the rows of `table`, with any gaps filled by a typical value."""

    def __init__(self, variables: Mapping[str, Variable], treatment: Array, table: Table) -> None:
        """`treatment` is NaN for a unit that cannot be treated."""
        self._table, self._variables = table, dict(variables)
        self._flags: dict[str, Array] = {}
        for name, variable in variables.items():
            if (gap := variable.missing).any():
                require(not gap.all(), f"The covariate {name!r} has no values. Leave it out.")
                self._variables[name] = Variable(np.where(gap, _typical(variable), variable.values), variable.levels)
                self._flags[name] = gap
        if self._flags:
            counts = (f"{name!r} ({gap.sum():,})" for name, gap in self._flags.items())
            warn(
                f"Missing covariates are filled in and flagged: {listing(counts)}. That adjusts for what was recorded, "
                "so confounding remains if treatment depended on the missing values themselves."
            )
        # A flag on units that all have one treatment would separate the propensity.
        if alike := [name for name, gap in self._flags.items() if len(set(treatment[gap].tolist()) & {0, 1}) == 1]:
            warn(
                f"The units that lack {listing(map(repr, alike))} all have the same treatment, so they get no flag. "
                "If they could not have been treated, say so with data.eligible."
            )
            self._flags = {name: gap for name, gap in self._flags.items() if name not in alike}

    def _flagged(self, design: Covariates, names: list[str]) -> Covariates:
        """With a column for each pattern of gaps among `names`."""
        flags = {f"{name}[missing]": self._flags[name] for name in names if name in self._flags}
        if not flags:
            return self._named_apart(design)
        values = np.column_stack([design.values, *flags.values()])
        kept = independent_columns(values)
        kept[: len(design.terms)] = True
        return self._named_apart(Covariates(values, (*design.terms, *flags)).only(kept))

    def _named_apart(self, design: Covariates) -> Covariates:
        """Coefficients go by name, and a dummy or a flag can have a covariate's, as region[north] may be either."""
        terms: list[str] = []
        for term in design.terms:
            spellings = itertools.chain([term], (f"{term} ({k})" for k in itertools.count(2)))
            terms.append(next(name for name in spellings if name not in ("Intercept", *terms)))
            note = f"Two terms would be called {term!r}, so the later one is {terms[-1]!r}."
            if terms[-1] != term and note not in self._table.notes:
                self._table.notes.append(note)
        return Covariates(design.values, tuple(terms))

    def of_formula(self, formula: ModelFormula, surroundings: Surroundings | None = None) -> Covariates:
        design = formula.evaluate(self._variables, len(self._table.rows), surroundings)
        for term, values in zip(design.terms, design.values.T, strict=True):
            if (bad := ~(np.abs(values) < LARGEST)).any():
                raise StudyError(
                    f"The formula term {term} is undefined or infinite in {self._table.where(bad)}. "
                    "Shift or rescale the column, as log(x + 1) does for an x that reaches 0."
                )
        return self._flagged(design, formula.columns)

    def dummy_coded(self, names: list[str]) -> Covariates:
        """Numbers as they are, and a column for each category but the first."""
        variables, n = {name: self._variables[name] for name in names}, len(self._table.rows)
        codes = {name: np.unique(item.values) for name, item in variables.items() if item.levels is not None}
        check_design_size(n, len(variables) + sum(len(present) - 2 for present in codes.values()))
        terms, columns = [], []
        for name, variable in variables.items():
            if name not in codes:
                terms.append(name)
                columns.append(variable.values)
                continue
            levels = Variable(codes[name], variable.levels).labels
            require(len(levels) > 1, f"The covariate {name!r} is constant. Remove it from data.covariates.")
            self._table.notes.append(f"{name!r} has {len(levels)} categories, compared with {str(levels[0])!r}.")
            for code, level in zip(codes[name][1:], levels[1:], strict=True):
                terms.append(f"{name}[{level}]")
                columns.append(variable.values == code)
        return self._flagged(Covariates(np.column_stack([np.empty((n, 0)), *columns]), tuple(terms)), names)


def _typical(variable: Variable) -> float:
    """The commonest category, or the median. Either occurs in the data, so every formula is defined there."""
    present = variable.values[~variable.missing]
    if variable.levels is None:
        return float(np.quantile(present, 0.5, method="lower"))
    return float(np.bincount(present.astype(int)).argmax())
