"""Checks of an estimator, in a randomised trial with a known answer."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from studyrunner.analysis.estimation.unit_factors import point_estimate
from studyrunner.errors import StudyError, require
from studyrunner.numerics import Array
from studyrunner.plugin import Estimator, EstimatorModel, Network, Response, ResponseModel, Sample
from studyrunner.plugin.base import require_support
from studyrunner.plugin.kinds.estimator import build_model
from studyrunner.testing.fixtures import close, covariate_effect, made_up_trial
from studyrunner.testing.runs import ALPHA, Run, as_run
from studyrunner.testing.verdicts import Checks, applies, is_refusal

_WITHOUT_SPILLOVER = 0.7 - 0.2 * np.array([0 * ALPHA, 1 + 0 * ALPHA, ALPHA])
_TRUTH = _WITHOUT_SPILLOVER - 0.3 * ALPHA
_RESAMPLED_CLUSTERS = 240
_NOT_RESAMPLED = "it has its own intervals, and is never resampled"


class _ByTreatment(Response):
    def model(self, sample: Sample) -> ResponseModel:
        return _ResponseRates(sample)


class _ResponseRates(ResponseModel):
    """Unlike the built-in models it chooses no terms, so its refit equals its fit to copied clusters."""

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self.parameters = self.refit(np.ones(len(sample.clusters)))

    def refit(self, counts: Array) -> Array:
        sample, copies = self.sample, self.sample.clusters.expand(counts)
        asked, heard = (
            np.bincount(sample.treatment.astype(int), copies * weight)
            for weight in (sample.target_weight, sample.outcome_weight)
        )
        return heard / asked

    def probability(self, parameters: Array) -> Array:
        return parameters[self.sample.treatment.astype(int)]


def _forms_of(sample: Sample) -> Iterator[Sample]:
    """The same neighbours as whole clusters, as links, and as links whose weights make the exposure a share."""
    yield sample
    if sample.network is None:
        yield dataclasses.replace(sample, network=sample.links)
        unit, neighbour = sample.links.ends
        weighted = Network.of_links(len(sample.outcome), unit, neighbour, 1 / sample.links.degrees[unit])
        yield dataclasses.replace(sample, network=weighted)


def _run(estimator: Estimator, sample: Sample, **changes: Any) -> Run:
    """On the first form of the sample that the estimator takes."""
    refusals = []
    for form in _forms_of(sample):
        try:
            return as_run(estimator, form, response=_ByTreatment(), **changes)
        except StudyError as error:
            if not is_refusal(error, estimator.kind):
                raise
            refusals.append(error)
    raise refusals[0]


def _with_missing_outcomes(sample: Sample) -> Sample:
    """In a weighted target whose covariates and outcomes differ from the rest. The treated more often lack theirs."""
    rng = np.random.default_rng(3)
    inside = sample.covariates.values[:, 0] > 0
    observed = rng.random(len(inside)) < np.where(sample.treatment, 0.5, 0.9)
    outcome, weight = np.where(inside & observed, sample.outcome, 0), inside * (1 + rng.random(len(inside)))
    return dataclasses.replace(sample, outcome=outcome, weight=weight, observed=observed)


def _finds_the_truth(estimator: Estimator) -> None:
    close(_run(estimator, made_up_trial(estimator, 20_000)).means, _TRUTH, 0.02, "A mean outcome")


def _keeps_to_its_target(estimator: Estimator) -> None:
    sample = _with_missing_outcomes(made_up_trial(estimator, 40_000))
    truth = _TRUTH + np.average(covariate_effect(sample), weights=sample.target_weight)
    close(_run(estimator, sample).means, truth, 0.02, "A mean outcome in the target")


def _follows_the_allocation(estimator: Estimator) -> None:
    """The allocation favours the units that treatment helps. Right weights need no model of who those are."""
    applies(_run(estimator, made_up_trial(estimator, 60)).estimator.weighs_by, "it rests on a model of the outcome")
    sample, rng = made_up_trial(estimator, 20_000), np.random.default_rng(5)
    effect = 0.3 * np.tanh(2 * sample.covariates.values[:, 0])
    sample = dataclasses.replace(sample, outcome=1.0 * (rng.random(len(effect)) < 0.5 + effect * sample.treatment))
    run = _run(estimator, sample, allocation={"name": "independent_logit", "coefficients": {"x1": 1.5}})
    chance = run.fit.weights.counterfactual.probability
    truth = 0.5 + np.array([0 * ALPHA, effect.mean() + 0 * ALPHA, effect @ chance / len(effect)])
    close(run.means, truth, 0.02, "A mean outcome")


def _follows_weighted_links(estimator: Estimator) -> None:
    """The outcome falls with two terms of exposure, whose weights differ from link to link."""
    sample, rng = made_up_trial(estimator, 20_000), np.random.default_rng(4)
    unit, neighbour = sample.links.ends
    network = Network.of_links(len(sample.outcome), unit, neighbour, rng.uniform(0, 0.6, len(unit)), unit < neighbour)
    slopes = np.array([-0.3, -0.05])
    outcome = 0.7 - 0.2 * sample.treatment + network.exposure(sample.treatment) @ slopes
    sample = dataclasses.replace(sample, network=network, outcome=outcome + rng.normal(0, 0.2, len(outcome)))
    require_support(estimator, sample, {"weighted_links": "links with weights"})
    truth = _WITHOUT_SPILLOVER + ALPHA * (network.exposure(np.ones(len(outcome))).mean(axis=0) @ slopes)
    close(_run(estimator, sample).means, truth, 0.02, "A mean outcome")


def _require_copies_agree(estimator: Estimator, sample: Sample, advice: str, **changes: Any) -> None:
    applies(not estimator.cross_fits, "a resample does not train its learner again")
    positions = np.arange(len(sample.clusters))
    estimation = _run(estimator, sample, **changes).estimation
    applies(estimation, _NOT_RESAMPLED)
    assert estimation is not None
    resampled = estimation.resample(1.0 * (positions % 4))
    copied = _run(estimator, sample.take(np.repeat(positions, positions % 4)), **changes)
    try:
        close(resampled, copied.means, 1e-5, "A resampled mean")
    except StudyError as error:
        otherwise = "If the model chooses its terms from the data, give the plugin an `example` that turns that off."
        raise StudyError(f"{error} {advice} {otherwise}") from error


def _resamples_by_counts(estimator: Estimator) -> None:
    advice = "In `estimate`, cluster i must enter counts[i] times, also in any model that you fit."
    _require_copies_agree(estimator, made_up_trial(estimator, _RESAMPLED_CLUSTERS), advice)


def _follows_the_refitted_propensity(estimator: Estimator) -> None:
    sample = made_up_trial(estimator, _RESAMPLED_CLUSTERS)
    if estimator.cross_fits:
        run = _run(estimator, sample, propensity="logit")
        applies(run.estimator.weighs_by, "it uses no weights")
        assert run.fit.plain is not None
        ratio = np.linspace(0.5, 2, len(sample.clusters))
        moved = run.fit.plain.estimate(np.ones(len(ratio)), ratio) - point_estimate(run.fit.plain)
        require(np.abs(moved).max() > 1e-9, "`estimate` ignores `ratio`, by which a refit multiplies the weights.")
        return
    advice = (
        "In `estimate`, multiply cluster i's weights by ratio[i]. Take chances of treatment from weights.chances, and "
        "set weighs_by to None only if you use no weights."
    )
    _require_copies_agree(estimator, sample, advice, propensity="logit")


def _follows_the_refitted_response(estimator: Estimator) -> None:
    advice = "`reweighted` must use the new weights, and `weighs_responders` must be true if the estimates use any."
    _require_copies_agree(estimator, _with_missing_outcomes(made_up_trial(estimator, _RESAMPLED_CLUSTERS)), advice)


def _small_model(estimator: Estimator) -> EstimatorModel:
    run = _run(estimator, made_up_trial(estimator, 60))
    assert run.fit.plain is not None
    return run.fit.plain


def _has_right_derivatives(estimator: Estimator) -> None:
    applies(not estimator.has_own_intervals, _NOT_RESAMPLED)
    model = _small_model(estimator)
    applies(type(model).linearize is not EstimatorModel.linearize, "they are finite differences already")
    found, expected = model.linearize(), EstimatorModel.linearize(model)
    close(found.by_count, expected.by_count, 1e-6, "A derivative in a cluster's count")
    close(found.by_ratio, expected.by_ratio, 1e-6, "A derivative in a cluster's log weight")


def _is_repeatable(estimator: Estimator) -> None:
    model, again = _small_model(estimator), _small_model(estimator)
    first = point_estimate(model).copy()
    close(point_estimate(again), first, 1e-10, "Built again, a mean")
    if not estimator.has_own_intervals:
        model.estimate(np.linspace(0, 2, 60), np.linspace(1.5, 0.5, 60))
        close(point_estimate(model), first, 1e-7, "After a resample, a mean of the sample itself")
    unchanged = made_up_trial(estimator, 60)
    close(model.sample.outcome, unchanged.outcome, 0, "After it has run, an outcome in the sample that it was given")


def _takes_another_outcome(estimator: Estimator) -> None:
    run = _run(estimator, made_up_trial(estimator, 60))
    sample, weights = run.fit.target.sample, run.fit.weights
    general, outcome = run.estimator.for_any_outcome(), np.cos(np.arange(len(sample.outcome)))
    found = general.with_outcome(build_model(general, sample, weights), outcome)
    expected = general.model(dataclasses.replace(sample, outcome=outcome), weights)
    close(point_estimate(found), point_estimate(expected), 1e-6, "From `with_outcome`, a mean")


def _uses_its_own_weights(estimator: Estimator) -> None:
    fit = _run(estimator, made_up_trial(estimator, 600), propensity="logit").fit
    applies(fit.own_weights, "it has none")
    assert fit.own_weights is not None and fit.plain is not None
    shares = fit.own_weights.shares
    close(shares.sum(axis=0), 1, 0.25, "The sum of a mean's own weights")
    if not fit.has_outcome_model:
        weighted = np.tensordot(fit.target.sample.outcome, shares, 1)
        close(weighted, point_estimate(fit.plain), 1e-6, "The sum of the own weights times the outcomes")


def _measures_its_own_error(estimator: Estimator) -> None:
    """Over 150 trials, chance moves the spread of an estimate by about 6%."""
    applies(estimator.has_own_intervals, "the inference method gives its intervals")
    sample = made_up_trial(estimator, 150 * 120)
    runs = [_run(estimator, sample.take(clusters)) for clusters in np.arange(150 * 120).reshape(150, 120)]
    # Means are laid out by own treatment and then by α, so these are a direct effect and a spillover.
    for name, contrast in {"direct effect": [-1, 0, 1, 0, 0, 0], "spillover": [-1, 1, 0, 0, 0, 0]}.items():
        spread = np.std([run.means.ravel() @ contrast for run in runs], ddof=1)
        stated = np.sqrt(np.mean([contrast @ run.covariance @ contrast for run in runs]))
        require(
            0.75 < stated / spread < 1.35,
            f"`own_error` gives the {name} a standard error of {stated:.3g}, but over repeated trials its estimates "
            f"have a standard deviation of {spread:.3g}.",
        )


CHECKS: Checks = {
    "a large randomised trial gives the true means": _finds_the_truth,
    "it keeps to a target": _keeps_to_its_target,
    "an allocation that follows a covariate gives the true means": _follows_the_allocation,
    "links with weights give the true means": _follows_weighted_links,
    "counts act as copied clusters": _resamples_by_counts,
    "a resample follows the refitted propensity": _follows_the_refitted_propensity,
    "a resample follows the refitted response model": _follows_the_refitted_response,
    "derivatives match finite differences": _has_right_derivatives,
    "it is repeatable": _is_repeatable,
    "it gives the same for another outcome as if built anew": _takes_another_outcome,
    "its own weights are those that it uses": _uses_its_own_weights,
    "its own standard errors match the spread over repeated trials": _measures_its_own_error,
}
