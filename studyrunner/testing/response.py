"""Checks of a response model."""

import dataclasses

import numpy as np

from studyrunner.errors import require
from studyrunner.plugin import FollowUp, Response, ResponseModel, Sample
from studyrunner.testing.fixtures import close, made_up_sample
from studyrunner.testing.verdicts import Checks, applies


def _sample(response: Response, n_clusters: int) -> Sample:
    """A fifth of the units are outside the target. Any number column holds the true probability."""
    sample = made_up_sample(response, np.resize([12, 16, 20], n_clusters))
    rng = np.random.default_rng(3)
    n = sample.clusters.n_units
    columns = {
        name: np.full(n, 0.6) if values.dtype == float and values.min() > 0 else values
        for name, values in sample.columns.items()
    }
    sample = dataclasses.replace(
        sample, columns=columns, weight=1.0 * (rng.random(n) < 0.8), observed=rng.random(n) < 0.6
    )
    if not response.models_censoring:
        return sample
    event, leaves = rng.exponential(2, (2, n))
    return sample.followed(FollowUp(np.minimum(event, leaves), event <= leaves, (1.0,), 1.0))


def _stand_for_the_target(response: Response) -> None:
    sample = _sample(response, 2000)
    model = response.model(sample)
    counted = sample.outcome_weight > 0
    probability = model.probability(model.parameters)[counted]
    require(np.all((probability > 0) & (probability <= 1)), "A responder's probability is not above 0 and at most 1.")
    ratio = (1 / probability).sum() / sample.target_weight.sum()
    close(ratio, 1, 0.02, "The responders' weight over the target's size")


def _does_no_harm(response: Response) -> None:
    """It need not know that the treated respond less, but its weights must not make them scarcer still."""
    applies(response.is_fitted and not response.models_censoring, "it fits no model of who responds")
    sample = _sample(response, 500)
    observed = np.random.default_rng(4).random(len(sample.outcome)) < np.where(sample.treatment, 0.45, 0.8)
    model = response.model(sample := dataclasses.replace(sample, observed=observed))
    counted = sample.outcome_weight > 0
    weighted = np.average(sample.treatment[counted], weights=1 / model.probability(model.parameters)[counted])
    plain, wanted = sample.treatment[counted].mean(), np.average(sample.treatment, weights=sample.target_weight)
    require(
        abs(weighted - wanted) < abs(plain - wanted) + 0.01,
        f"Of the target {wanted:.0%} are treated, of the responders {plain:.0%}, and after its weights {weighted:.0%}.",
    )


def _refits_by_counts(response: Response) -> None:
    sample = _sample(response, 60)
    counts = np.arange(60) % 3
    chosen = np.repeat(np.arange(60), counts)
    model = response.model(sample)
    copied = response.model(sample.take(chosen))
    refitted = model.probability(model.refit(1.0 * counts))[sample.clusters.units_of(chosen)]
    close(refitted, copied.probability(copied.parameters), 1e-5, "A refitted probability")


def _has_right_influence(response: Response) -> None:
    model = response.model(_sample(response, 30))
    if (directions := model.directions()) is None:
        close(model.influence(), ResponseModel.influence(model), 1e-5, "An entry of the influence")
        return
    seen, step = model.sample.outcome_weight > 0, 1e-4 * (np.arange(30) == 0)
    up, down = (np.log(model.probability(model.refit(1 + sign * step))[seen]) for sign in (1, -1))
    moved = (down - up) / 2e-4
    # A few directions stand for many parameters, so they are only near.
    error = np.linalg.norm(directions.of_log_weight[seen] @ directions.influence[0] - moved) / np.linalg.norm(moved)
    close(np.array(error), 0, 0.25, "The relative error of a cluster's influence on the log weights")


CHECKS: Checks = {
    "the responders' weights add up to the target": _stand_for_the_target,
    "its weights take the responders no further from the target": _does_no_harm,
    "a refit with counts equals a fit to copied clusters": _refits_by_counts,
    "derivatives match finite differences": _has_right_influence,
}
