"""The propensity interface: f, the probability of each cluster's observed treatments."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from studyrunner.errors import StudyError, require
from studyrunner.numerics import Array, expit, maximize
from studyrunner.numerics.newton import differentiate
from studyrunner.numerics.remembering import LastResult
from studyrunner.plugin.base import Plugin
from studyrunner.plugin.data.assignment import Assignment
from studyrunner.plugin.data.neighbourhoods import Neighbourhoods
from studyrunner.plugin.data.sample import Covariates, Sample
from studyrunner.plugin.laws.neighbourhood_law import NeighbourhoodLaw


@dataclass(frozen=True, eq=False, kw_only=True)
class PropensitySummary:
    """A fitted model as users read it, and the slopes δ that allocations start from.

    Attributes:
        coefficients: By term. Those named after a term of `covariates` are δ, and any others are only reported.
        standard_errors: Of the coefficients, by the same names.
        sd: Of the clusters' random intercept.
        covariates: The model's terms, if they are not the study's covariates.
        arms: For a trial, each cluster's arm as its nominal coverage, (N,). `log_propensity` is then the probability of
            that arm and of the cluster's treatments, given how many it has.
        arm_names: What each cluster's arm is called, (N,).
        named_arms: If arms are known by those names and not by their coverage, each name once, with the control's
            first.
        allocation: If clusters were treated whole, all allocations agree, and this one takes the place of the study's.
        blocks: A label for each cluster, (N,), if the arms were drawn within blocks.
        offered: Booleans (N,), if clusters were randomised to an offer and not to a coverage.
        out_of_fold: For a learner, the share of the treatment's variance that it explains out of fold, and the share
            that a linear model does.
    """

    coefficients: dict[str, float] = field(default_factory=dict)
    standard_errors: dict[str, float] = field(default_factory=dict)
    sd: float = 0.0
    covariates: Covariates | None = None
    arms: Array | None = None
    arm_names: Array | None = None
    named_arms: tuple[str, ...] = ()
    allocation: Plugin | None = None
    blocks: Array | None = None
    offered: Array | None = None
    out_of_fold: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class Choices:
    """Units choosing for themselves: logit P(chosen | u) = log_odds + sd·u, with one standard normal u a cluster.

    Attributes:
        log_odds: (n,), with −∞ for a unit that had no choice.
        sd: Of the clusters' random intercept.
        chosen: 0.0 or 1.0, (n,): the treatment, or taking part if treatment was then randomised.
        learnt: Whether the log odds hold a learner's error, which the parameters do not carry.
        together: Whether each cluster chose as one. Its units then all repeat its log odds and its choice.
    """

    log_odds: Array
    sd: float
    chosen: Array
    learnt: bool = False
    together: bool = False

    @property
    def chances(self) -> Array:
        """P(chosen) for each unit, (n,), averaged over u on an even grid, which is exact to about 1e-10."""
        spacing = 0.7 / np.hypot(1, self.sd)
        nodes = spacing * np.arange(-(9 // spacing), 9 // spacing + 1) if self.sd else np.zeros(1)
        mass = np.exp(-(nodes**2) / 2)
        total = np.zeros(len(self.log_odds))
        for node, share in zip(nodes, mass / mass.sum(), strict=True):
            total += share * expit(self.log_odds + self.sd * node)
        return total


class Dependence(NamedTuple):
    """Which of n units' treatments depend on each other. Both are whole numbers from 0, (n,).

    Attributes:
        together: A number that the units share whose treatments may depend on each other in any way.
        pool: A number that such sets share if fixed treatments were shuffled among them, as a trial's arms are within a
            block. Sets are otherwise independent. None if there are no pools.
    """

    together: Array
    pool: Array | None = None


class PropensityModel(ABC):
    """A propensity bound to one sample of n units in N clusters, with P parameters.

    Pass the parameters' `start` to this constructor, and define `log_propensity`. The fit, its derivatives and every
    refit then follow numerically. Estimate nothing in the constructor, because a resample calls only `refit`. There
    `counts` (N,) says how many times each cluster enters the fit: 0 leaves it out, and a count may be fractional.

    Define `summary` to report coefficients. Allocations take their slopes δ from those that are named after the
    covariates' terms, and without them δ is 0.

    Further features need the law in other forms. A study that needs one which is missing is refused, except that the
    analysis of hidden confounders is left out with a warning.

    - `redraw`, to be the truth of a simulation.
    - `selection`, for weights by the number of others treated.
    - `choices`, for hidden confounders and programmes.
    - `treatment_chances`, for an estimator that sets `uses_chances`.
    - `neighbourhood_law`, for networks and exposure levels. `MixtureLaw` is that law for units that are independent
      given something that their cluster draws.

    `dependence` gives estimator=additive sharper intervals than whole independent clusters do, and that estimator also
    needs `treatment_chances` and `redraw`.

    For speed, override `gradient`, `score`, `information`, `fit`, `refit` or `anticipate`. Override `log_likelihood` if
    the fit models another column than the treatment, and `check_means` to warn of missing terms. `unit_derivatives` is
    supplied for you in a network. A penalty belongs in `log_likelihood`, shared equally among the clusters.

    `studyrunner plugins check` tests that the probabilities sum to 1, that the fit recovers known parameters and
    follows every covariate but no outcome, that the reported slopes and every other form agree with `log_propensity`,
    and that refits and derivatives are right.

    Attributes:
        sample: The eligible units.
        start: Where the fit begins, (P,). A known propensity has no parameters.
        randomised: Whether the investigator assigned every treatment at random, which leaves no room for a confounder.
    """

    randomised: bool = False

    def __init__(self, sample: Sample, start: Array | None = None) -> None:
        """`start` (P,) is where the fit begins. A known propensity has no parameters."""
        self.sample = sample
        self.start: Array = np.zeros(0) if start is None else np.asarray(start, dtype=float)

    @abstractmethod
    def log_propensity(self, parameters: Array) -> Array:
        """log f for each cluster, (N,)."""

    def log_likelihood(self, parameters: Array) -> Array:
        """Each cluster's term in what the fit maximises, (N,). It is log f unless another column is modelled."""
        return self.log_propensity(parameters)

    def gradient(self, parameters: Array) -> Array:
        """The derivative of `log_propensity`, (N, P)."""
        return differentiate(self.log_propensity, parameters)

    def score(self, parameters: Array) -> Array:
        """The derivative of `log_likelihood`, (N, P)."""
        if type(self).log_likelihood is PropensityModel.log_likelihood:
            return self.gradient(parameters)
        return differentiate(self.log_likelihood, parameters)

    def information(self, parameters: Array, counts: Array) -> Array:
        """Minus the Hessian of `counts @ log_likelihood`, (P, P)."""
        hessian = differentiate(lambda x: counts @ self.score(x), parameters, 1e-4)
        return -(hessian + hessian.T) / 2

    def fit(self) -> Array:
        """The parameters (P,) for the whole sample. Checks of the treatment column belong here."""
        return self.refit(self.start, np.ones(len(self.sample.clusters))) if len(self.start) else self.start

    def check_means(self, parameters: Array, adjusted: tuple[str, ...]) -> None:  # noqa: B027
        """Warn if treatment depends on the cluster's mean of a term, unless the estimator has `adjusted` for that."""

    def refit(self, parameters: Array, counts: Array) -> Array:
        """The parameters for a resample, starting from the whole sample's. Raises StudyError if it fails."""

        def objective(x: Array) -> tuple[float, Array, Array]:
            return float(counts @ self.log_likelihood(x)), counts @ self.score(x), self.information(x, counts)

        with np.errstate(all="ignore"):  # a trial step may overflow, and is then halved
            optimum = maximize(objective, parameters)
        require(optimum.converged, "The propensity fit did not converge. Try fewer covariates.")
        return optimum.parameters

    def anticipate(self, parameters: Array, counts: Array) -> None:  # noqa: B027
        """A hint that `refit` will next be asked for these resamples, (B, N). A model may fit them together now."""

    def summary(self, parameters: Array) -> PropensitySummary:
        """The fit for the report. Without coefficients named after covariates, δ is 0."""
        named = {f"parameter {index}": float(value) for index, value in enumerate(parameters, 1)}
        return PropensitySummary(coefficients=named)

    def selection(self, parameters: Array) -> Array | None:
        """η (n,), if among vectors with the same total, f is proportional to exp(A·η). Count weights need that.

        It holds for a logit model with or without a random intercept.
        """
        return None

    def choices(self, parameters: Array) -> Choices | None:
        """The model as a logit with a random intercept, if it is one. Hidden confounders and programmes need that."""
        return None

    def treatment_chances(self, parameters: Array) -> Array | None:
        """Each unit's probability of being treated, (n,), whatever happens to the others. Some estimators need that.

        By default it follows from `choices`, if those are the treatments.
        """
        choices = self.choices(parameters)
        if choices is None or not np.array_equal(choices.chosen, self.sample.treatment):
            return None
        return choices.chances

    def dependence(self) -> Dependence:
        """Whose treatments depend on whose. By default those of one cluster may, and clusters are independent."""
        return Dependence(self.sample.clusters.of_unit)

    def neighbourhood_law(self, parameters: Array, hoods: Neighbourhoods) -> NeighbourhoodLaw | None:
        """The model's law for each unit and its neighbours alone. Networks and exposure levels need that."""
        return None

    def unit_derivatives(self, parameters: Array) -> tuple[Array, Array] | None:
        """In a network, both (n, P): the derivatives of each unit's log f, and of its own log chance."""
        return None

    def redraw(self, parameters: Array, rng: np.random.Generator) -> Sample:
        """The sample with treatment drawn anew from the model. Only simulations need this."""
        raise StudyError(f"{type(self).__name__} has no redraw method, so it cannot drive a simulation.")


class Propensity(Plugin):
    """A model for how treatment came about.

    Define `model`, which returns a `PropensityModel` for a sample. That class holds the mathematics, and its docstring
    says what each further feature of a study needs. A propensity is given the eligible units alone, so it need do
    nothing about the others.

    These are optional:

    - `model_of_eligible`, if the model also needs the ineligible units, as for a cluster's size.
    - `with_terms`, if it can take the further terms that an estimator asks for in `Estimator.propensity_terms`.
    - `check_terms`, to warn of terms that the model lacks.
    - `control_arm` and `labels_named`, if its options name a column of arms or some of its values.
    - `cross_fits`, the number of splits, if it trains a learner on the folds of `sample.folds(count)`.
    """

    kind = "propensity"

    @property
    def control_arm(self) -> tuple[str, str] | None:
        """A column of arms and its control. Without `data.treatment`, the units of all other arms are the treated."""
        return None

    @property
    def labels_named(self) -> Mapping[str, Sequence[str]]:
        """By column, the values that its options name. One such as NA then stands for the column's blank cells."""
        return {}

    @abstractmethod
    def model(self, sample: Sample) -> PropensityModel:
        """The model for this sample, not yet fitted."""

    def model_of_eligible(self, eligible: Sample, whole: Sample) -> PropensityModel:
        """`model`, for a method that also needs the ineligible units. `whole` has all units of the same clusters."""
        return self.model(eligible)

    def with_terms(self, sample: Sample, terms: Covariates) -> Sample | None:
        """The sample, changed so that its model holds these terms too; or by default None, if it takes no more."""
        return None

    def check_terms(self, fitted: "FittedPropensity", adjusted: tuple[str, ...]) -> None:
        """As the model's `check_means`, which it calls by default. This sees all units, and any network."""
        fitted.model.check_means(fitted.parameters, adjusted)


class FittedPropensity:
    """A propensity model at its fitted parameters.

    Attributes:
        model: The `PropensityModel`, for all of the sample's units.
        parameters: Its fit, (P,).
        log_propensity: The log probability of each cluster's observed treatments, (N,).
    """

    def __init__(self, model: PropensityModel) -> None:
        self.model = model
        self.parameters: Array = model.fit()
        self._refit = LastResult(partial(model.refit, self.parameters))
        self.log_propensity: Array = model.log_propensity(self.parameters)
        impossible = np.count_nonzero(~np.isfinite(self.log_propensity))
        require(
            not impossible,
            f"The propensity gives the observed treatments of {impossible} clusters no probability. "
            "Check its options against the treatment column.",
        )

    @cached_property
    def summary(self) -> PropensitySummary:
        """The fit as users read it."""
        return self.model.summary(self.parameters)

    @cached_property
    def assignment(self) -> Assignment | None:
        """The arms and blocks of all n units, or None if units were not assigned by their clusters."""
        sample, summary = self.model.sample, self.summary
        labels = summary.offered if summary.arms is None else summary.arms
        if labels is None or sample.is_unclustered:
            return None
        if summary.named_arms and summary.arm_names is not None:
            labels = np.array([summary.named_arms.index(name) for name in summary.arm_names])
        return Assignment(
            arm=_codes(sample, labels),
            block=None if summary.blocks is None else _codes(sample, summary.blocks),
            coverage=None if summary.arms is None else summary.arms[np.unique(labels, return_index=True)[1]],
            names=summary.named_arms,
        )

    @cached_property
    def influence(self) -> Array:
        """The derivative of the parameters in each cluster's count, (N, P)."""
        score = self.model.score(self.parameters)
        return score @ self.covariance if score.size else score

    @cached_property
    def covariance(self) -> Array:
        """The inverse of the information, (P, P)."""
        information = self.model.information(self.parameters, np.ones(len(self.log_propensity)))
        return np.linalg.pinv(information, 1e-10, hermitian=True)

    def refit(self, counts: Array) -> Array:
        """The parameters for a resample. The last is remembered, since weights of every kind ask for it in turn."""
        return self._refit(counts)

    @property
    def covariates(self) -> Covariates:
        """The terms that δ multiplies."""
        return self.summary.covariates or self.model.sample.covariates

    @property
    def predictor(self) -> Array:
        """L·δ for each eligible unit, (n,), with δ the fitted slopes."""
        slopes = [self.summary.coefficients.get(term, 0.0) for term in self.covariates.terms]
        return self.covariates.values @ np.array(slopes)


def _codes(sample: Sample, labels: Array) -> Array:
    """A whole number for each unit, (n,), from a label for each cluster that has an eligible unit."""
    codes = np.full(len(sample.clusters), -1)
    codes[sample.eligible_sizes > 0] = np.unique(labels, return_inverse=True)[1]
    return sample.clusters.expand(codes)
