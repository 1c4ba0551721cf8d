"""Whether the slopes that a propensity reports are those of its law. Allocations take δ from them."""

import dataclasses

import numpy as np
from scipy import special

from studyrunner.errors import listing, require
from studyrunner.numerics import Array
from studyrunner.plugin import Covariates, FittedPropensity, Propensity
from studyrunner.plugin.options import Role
from studyrunner.registry.options import data_needs
from studyrunner.testing.fixtures import close, made_up_sample
from studyrunner.testing.verdicts import applies

_LINKS = {
    "probit": special.ndtri,
    "complementary log-log": lambda chance: np.log(-np.log1p(-chance)),
    "log": np.log,
    "linear": lambda chance: chance,
}


def _exact_slopes(terms: Array, values: Array) -> Array | None:
    """The slopes (p,), if the values (m,) are a linear function of the terms (m, p)."""
    matrix = np.column_stack([terms, np.ones(len(terms))])
    slopes, _, rank, _ = np.linalg.lstsq(matrix, values, rcond=None)
    return slopes[:-1] if rank == matrix.shape[1] and np.abs(matrix @ slopes - values).max() < 1e-6 else None


def reports_its_slopes(propensity: Propensity) -> None:
    """The law shows its slopes in clusters of one and of two units, whatever its parameters mean."""
    sample = made_up_sample(propensity, np.tile([1, 2, 6], 150))
    # Out of alphabetical order, so that slopes under the wrong names are visibly wrong.
    values, terms = sample.covariates.values[:, ::-1], sample.covariates.terms[::-1]
    # On other scales than 1, so that slopes for standardised covariates are visibly wrong.
    sample = dataclasses.replace(sample, covariates=Covariates(values * np.resize([2, 0.5], len(terms)), terms))
    fitted = FittedPropensity(propensity.model(sample))
    summary, covariates, clusters = fitted.summary, fitted.covariates, sample.clusters
    applies(summary.out_of_fold is None and not propensity.cross_fits, "a learner has no slopes of its own")
    applies(
        summary.coefficients.keys() & set(covariates.terms),
        f"no coefficient of its summary has the name of a covariate ({listing(covariates.terms)}), so allocations "
        "take δ to be 0",
    )
    reported = np.array([summary.coefficients.get(term, 0.0) for term in covariates.terms])
    position = np.arange(clusters.n_units) - clusters.expand(clusters.starts)

    def log_chance_of_treating(unit: int) -> Array:
        treated = dataclasses.replace(sample, treatment=1.0 * (position == unit))
        return propensity.model(treated).log_propensity(fitted.parameters)

    first, second = log_chance_of_treating(0), log_chance_of_treating(1)
    alone, pairs = clusters.sizes == 1, clusters.sizes == 2
    of_pairs = covariates.values[clusters.starts[pairs]] - covariates.values[clusters.starts[pairs] + 1]
    if (used := _exact_slopes(of_pairs, (first - second)[pairs])) is not None and used.any():
        close(reported, used, 1e-4, "For the slopes of its logit model, one that `summary` gives")
        return
    chance, of_singles = np.exp(first[alone]), covariates.values[clusters.starts[alone]]
    for name, link in _LINKS.items():
        if (used := _exact_slopes(of_singles, link(chance.clip(1e-12, 1 - 1e-12)))) is not None:
            widened = np.hypot(1, summary.sd) if name == "probit" else 1  # a random intercept flattens a probit
            close(reported, used * widened, 1e-4, f"For the slopes of its {name} model, one that `summary` gives")
            return
    _require_same_order(propensity, fitted, of_singles @ reported, chance)


def _require_same_order(propensity: Propensity, fitted: FittedPropensity, predictor: Array, chance: Array) -> None:
    """Under any link, a unit's chance rises with its predictor, unless the model has more than the slopes show."""
    terms = fitted.covariates.terms
    further_names = (name for name in fitted.summary.coefficients if name not in terms)
    has_further_terms = any(term in name for name in further_names for term in terms)
    has_other_columns = any(need.role in (Role.NUMBER, Role.LABEL) for need in data_needs(propensity))
    if has_further_terms or has_other_columns:
        agrees = np.cov(predictor, chance)[0, 1] > 0
    else:
        agrees = np.diff(chance[np.argsort(predictor)]).min() > -1e-7
    require(agrees, "The slopes in `summary` put the units in another order than their chances of treatment do.")
