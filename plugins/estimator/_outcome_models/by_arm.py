"""The outcome regression of a trial."""

import numpy as np

from studyrunner.plugin import Array, Covariates, Mean, Sample, Weights

from ..._regression.exposure import named_columns
from ..._terms.term import Factor
from .outcome_model import Form, OutcomeModel, with_marginal
from .varying_effects import VaryingEffects


class ArmOutcome(OutcomeModel):
    """A trial's: a level for each treatment in each arm, and the covariates.

    A unit's residual is from the very prediction that enters the mean. So the estimate is the arm's own, adjusted
    for covariates, whatever share the arm in fact treated.
    """

    def __init__(self, sample: Sample, covariates: Covariates, weights: Weights, fit_weight: Array, form: Form) -> None:
        trial = weights.counterfactual.trial
        assert trial is not None
        self._in_arm = trial.of_unit[:, None] == np.arange(len(trial.coverage))
        self._levels, self._are_whole = trial.coverage, trial.are_whole
        self._bind(weights)
        self._eligible = sample.can_be_treated
        treated = sample.treatment[:, None]
        self._varying = VaryingEffects(form.terms, {Factor.OWN: treated, Factor.ARM: 1.0 * self._in_arm[:, 1:]})
        cells = {"the arm": self._in_arm, "treatment in an arm": self._in_arm * treated}
        columns = named_columns(len(treated), cells | self._varying.columns)
        self.regression = form.family(sample, columns, covariates, fit_weight, form.main_effects)

    @property
    def exposure_in_words(self) -> list[str]:
        further = [
            term for term in self.regression.design.other_terms if term not in ("the arm", "treatment in an arm")
        ]
        return ["the arm" if self._are_whole else "a level for each treatment in each arm", *further]

    @property
    def averaged_over(self) -> str:
        return "all units, as if each were in the same arm" if self._are_whole else super().averaged_over

    def _bind(self, weights: Weights) -> None:
        assert weights.counterfactual.trial is not None
        self._arm_of_regime = weights.counterfactual.trial.of_column

    def _by_arm(self, coefficients: Array) -> list[Array]:
        """Each unit's three means in each of the L arms, (n, L)."""
        base, slopes = self.regression.split(coefficients)
        arm_level, direct, varying = np.split(slopes, len(self._levels) * np.arange(1, 3))
        further = self._varying.slopes(varying)
        direct = direct + further.get(Factor.OWN, 0)
        linear = base[:, None] + self._in_arm.any(axis=1, keepdims=True) * arm_level
        linear[:, 1:] += self._in_arm.any(axis=1, keepdims=True) * further.get(Factor.ARM, 0)
        untreated, treated = self.regression.mean(linear), self.regression.mean(linear + direct)
        return with_marginal(untreated, treated, self._eligible[:, None] * self._levels)

    def unit_means(self, coefficients: Array) -> list[Array]:
        return [means[:, self._arm_of_regime] for means in self._by_arm(coefficients)]

    def marginal_residuals(self, coefficients: Array) -> Array:
        outcome = self.regression.sample.outcome
        return outcome - self._by_arm(coefficients)[Mean.MARGINAL][np.arange(len(outcome)), self._in_arm.argmax(axis=1)]
