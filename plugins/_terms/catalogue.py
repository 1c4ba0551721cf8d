"""Every term that a model may gain, each with the p-value at which it enters."""

from collections.abc import Iterable, Sequence
from functools import cached_property

from studyrunner.plugin import Array

from .. import _thresholds as thresholds
from .._regression.spline import natural_bends, quantile_knots
from . import of_the_design
from .of_the_units import UnitTerms
from .term import Factor, Term

#: Terms, each with its level.
Candidates = dict[Term, float]


class Catalogue(UnitTerms):
    """A model takes the parts that it can use: one of treatment takes `before_treatment` alone."""

    def likely(self, terms: Iterable[Term]) -> Candidates:
        """For the few terms that many studies need."""
        return dict.fromkeys(terms, thresholds.LIKELY_LEVEL)

    def unusual(self, terms: Iterable[Term]) -> Candidates:
        """For the many terms that most studies do without."""
        return dict.fromkeys(terms, thresholds.LIKELY_LEVEL / max(len(self.covariates), 1))

    @property
    def before_treatment(self) -> Candidates:
        others = [*self.context, *self.own_curves, *self.joint_curves, *self.number, *self.alone, *self.sampling_weight]
        return self.likely([*self.means, *self.size]) | self.unusual(others)

    def effects_varying(self, factors: Sequence[Factor]) -> Candidates:
        """The products of these factors with what an effect may vary by, and the number of neighbours treated."""
        are_few = len(self.covariates) <= thresholds.FEW_COVARIATES
        candidates: Candidates = {}
        for factor in factors:
            products = self.products(factor, self.modifiers)
            candidates |= self.likely(products) if are_few and factor is not Factor.BOTH else self.unusual(products)
        if Factor.SHARE in factors:
            candidates |= self.likely(
                Term("the number of neighbours treated", "", number.values, (Factor.SHARE,), (number,))
                for number in self.number
            )
        return candidates

    @cached_property
    def modifiers(self) -> list[Term]:
        """What an effect may vary by. A term whose spread rests on a few units would leave those to set its slope."""
        terms = [*self.covariates, *self.means, *self.size, *self.alone, *self.sampling_weight]
        return [term for term in terms if _units_behind(term.values) >= thresholds.FEWEST_UNITS_FOR_A_PRODUCT]

    def products(self, factor: Factor, modifiers: Iterable[Term]) -> list[Term]:
        return [self._products[factor, term] for term in modifiers if (factor, term) in self._products]

    @cached_property
    def _products(self) -> dict[tuple[Factor, Term], Term]:
        return {
            (factor, term): Term(
                f"the interaction of {factor.value} with {{}}",
                term.name,
                term.values,
                (factor,),
                () if term in self.covariates else (term,),
            )
            for factor in Factor
            for term in self.modifiers
        }

    @cached_property
    def bends(self) -> dict[Term, int]:
        """Natural splines in the share of others treated, each with its degrees of freedom."""
        share, bends = self._sample.share_of_others, {}
        for freedom in (2, 3):
            if len(knots := quantile_knots(share[self._sample.outcome_weight > 0], freedom)) > freedom:
                bends[Term.named("a bend in the share of others treated", natural_bends(share, knots))] = freedom
        return bends

    def of_loss(self) -> Candidates:
        """All that being lost to follow-up may depend on, by not responding or by censoring.

        Its levels are stricter. Every study with missing outcomes meets these tests, whatever its estimator, and a
        term that enters by chance only adds noise to the weights.
        """
        assigned = [Factor.OWN, *[Factor.ARM] * (self._sample.arm is not None)]
        usual = [*of_the_design.block_terms(self._sample), *of_the_design.further_terms(self._sample)]
        usual += [*self.sampling_weight, *(term for by in assigned for term in self.products(by, self.covariates))]
        others = [*self.before_treatment, *self.effects_varying([*assigned, Factor.SHARE]), *self.bends]
        others = [term for term in others if term not in usual]
        level = thresholds.LOSS_LEVEL
        return dict.fromkeys(usual, level) | {term: level / len(others) for term in others}


def _units_behind(values: Array) -> float:
    """How many units in effect carry the variance of a column."""
    squares = (values[:, 0] - values.mean()) ** 2
    return float(squares.sum() ** 2 / max(squares @ squares, 1e-300))
