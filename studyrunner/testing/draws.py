"""Whether a propensity's model draws treatments with the probabilities that it states.

The law may be for clusters too large to enumerate. So each draw x is paired with a rival x′, by a change that is its
own reverse. If x has the law f, then (g(x) − g(x′))·f(x′) / (f(x) + f(x′)) has mean 0 for any function g.
"""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from studyrunner.errors import require
from studyrunner.numerics import Array, expit
from studyrunner.plugin import FittedPropensity, Propensity, PropensityModel, Sample
from studyrunner.testing.verdicts import applies

_CLUSTERS_DRAWN, _MOST_ROUNDS = 30_000, 150
#: Chance takes none of the statistics so many standard errors from 0.
_ERRORS = 5

_Change = Callable[[Sample, np.random.Generator], Array]


def _one_of_each_cluster(sample: Sample, rng: np.random.Generator) -> Array:
    return sample.clusters.starts + rng.integers(sample.clusters.sizes)


def _one_flipped(sample: Sample, rng: np.random.Generator) -> Array:
    treatment, units = sample.treatment.copy(), _one_of_each_cluster(sample, rng)
    treatment[units] = 1 - treatment[units]
    return treatment


def _two_swapped(sample: Sample, rng: np.random.Generator) -> Array:
    treatment = sample.treatment.copy()
    first, second = _one_of_each_cluster(sample, rng), _one_of_each_cluster(sample, rng)
    treatment[first], treatment[second] = sample.treatment[second], sample.treatment[first]
    return treatment


def _all_flipped(sample: Sample, rng: np.random.Generator) -> Array:
    return 1 - sample.treatment


def _changes_for(fitted: FittedPropensity) -> list[_Change]:
    """A trial's law is given each cluster's count, and clusters that chose as one have only two vectors."""
    if fitted.summary.arms is None:
        return [_one_flipped, _two_swapped]
    return [_two_swapped] if fitted.model.randomised else [_all_flipped]


def _statistics(sample: Sample, log_propensity: Array, usual_share: float) -> Iterator[tuple[str, Array]]:
    clusters, treatment = sample.clusters, sample.treatment
    excess = clusters.sum(treatment - usual_share)
    yield "the number of units treated", excess
    yield "the spread between clusters of the number treated", excess**2 / clusters.sizes
    yield "the treatments of a cluster's first units", treatment[clusters.starts]
    for term, values in zip(sample.covariates.terms, sample.covariates.values.T, strict=True):
        yield f"how treatment goes with {term}", clusters.sum(treatment * (values - values.mean()))
    yield "how likely the drawn treatments are", np.nan_to_num(log_propensity, neginf=0)


def require_draws_follow_the_law(propensity: Propensity, sample: Sample) -> None:
    """For a sample whose units are all eligible."""
    fitted, rng = FittedPropensity(propensity.model(sample)), np.random.default_rng(0)
    applies(
        type(fitted.model).redraw is not PropensityModel.redraw, "it has no redraw, so it cannot drive a simulation"
    )
    applies(not propensity.cross_fits, "its learner would be trained again on every draw")
    usual_share = sample.treatment.mean()

    def log_propensity(drawn: Sample) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return propensity.model(drawn).log_propensity(fitted.parameters)

    terms: dict[tuple[str, _Change], list[Array]] = {}
    for _ in range(min(_MOST_ROUNDS, 1 + _CLUSTERS_DRAWN // len(sample.clusters))):
        drawn = fitted.model.redraw(fitted.parameters, rng)
        drawn = dataclasses.replace(drawn, treatment=1.0 * drawn.treatment)
        of_drawn = log_propensity(drawn)
        require(np.isfinite(of_drawn).all(), "`redraw` gave treatments to which `log_propensity` gives no probability.")
        statistics = dict(_statistics(drawn, of_drawn, usual_share))
        for change in _changes_for(fitted):
            rival = dataclasses.replace(drawn, treatment=change(drawn, rng))
            of_rival = log_propensity(rival)
            for name, values in _statistics(rival, of_rival, usual_share):
                difference = (statistics[name] - values).round(9)  # what is left of a true 0 has no meaning
                terms.setdefault((name, change), []).append(difference * expit(of_rival - of_drawn))
    errors = {key: abs(np.sum(found)) / max(np.linalg.norm(found), 1e-300) for key, found in terms.items()}
    (name, _), largest = max(errors.items(), key=lambda item: item[1])
    require(
        largest < _ERRORS,
        f"`redraw` and `log_propensity` disagree, by {largest:.0f} standard errors, on {name}.",
    )
