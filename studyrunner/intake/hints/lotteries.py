"""Whether treatment looks as if it was drawn by lot within the clusters. It only ever suggests."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtr, logit, ndtr

from studyrunner.intake.hints.survey import Described
from studyrunner.intake.hints.trials import TRIAL, Hint
from studyrunner.numerics import Array

_FEWEST_CLUSTERS = 8
_LEVEL = 0.01
_NEARLY_ALL = 0.9
#: In smaller clusters, coin flips too leave nearly every one within a unit of the mean.
_ROOMY = 5
_LESS_THAN_FLIPS = "Coverage varies between clusters less than coin flips would make it"
#: A share this near a half was most likely planned as one.
_NEAR_A_HALF = 0.02


def lottery_hint(treatment: Array, cluster: Array, covariates: Sequence[Array], has_links: bool) -> Hint | None:
    """For each eligible unit's treatment, cluster and covariates, (n,) each. The clusters are numbered from 0."""
    sizes, treated, share = np.bincount(cluster), np.bincount(cluster, treatment), treatment.mean()
    if len(sizes) < _FEWEST_CLUSTERS or not 0 < share < 1:
        return None
    is_mixed = np.mean((treated > 0) & (treated < sizes)) > 0.5
    usual_number = np.minimum(np.bincount(treated.astype(int)).argmax(), sizes)  # or all of a cluster that has fewer
    as_planned = max(np.mean(np.abs(treated - share * sizes) < 1), np.mean(treated == usual_number))
    # How seldom coin flips would leave the clusters' coverage so even.
    evenness = chdtr(len(sizes) - 1, np.sum((treated - share * sizes) ** 2 / (sizes * share * (1 - share))))
    is_set = is_mixed and as_planned >= _NEARLY_ALL and (as_planned == 1 or sizes.mean() >= _ROOMY)
    if is_set or (evenness < _LEVEL and not has_links):
        seen = "Nearly every cluster has the same share or number treated" if is_set else _LESS_THAN_FLIPS
        text = (
            f"{seen}, as after a lottery within each for a set number of places. If those units were chosen at random, "
            "this is a trial with a single arm, which shows the direct effect and "
            f"{'the spillover along the links' if has_links else 'no spillover'}."
        )
        return Hint(text, TRIAL, {"propensity": {"arm": None}})
    if evenness > 1 - _LEVEL or _is_related_to_any(treatment - (treated / sizes)[cluster], covariates):
        return None
    seen = _LESS_THAN_FLIPS if evenness < _LEVEL else _LESS_THAN_FLIPS.replace("less", "no more")
    chance = 0.5 if abs(share - 0.5) < _NEAR_A_HALF else round(float(share), 2)
    option = "its log odds in propensity.coefficients" if has_links else "it in propensity.levels"
    text = (
        f"{seen}, as after a lottery within clusters that gave each unit a chance of about {chance:.0%}. If there was "
        f"one, this is a randomised trial: check the planned chance, and put {option}. Otherwise it is an "
        "observational study: list every confounder under covariates."
    )
    if has_links:
        known = {"coefficients": [round(float(logit(chance)), 4)], "formula": "1"}
        return Hint(text, {"propensity": "known", "allocation": "bernoulli"}, {"propensity": known})
    return Hint(text, {"propensity": "two_stage", "allocation": "bernoulli"}, {"propensity": {"levels": [chance]}})


def covariate_columns(columns: Sequence[Described], names: Sequence[str], rows: Array) -> list[Array]:
    """As numbers in the `rows`, with a category's commonest value against the rest, and a gap at the mean."""
    found = []
    for column in (column for column in columns if column.name in names and column.values):
        commonest = np.bincount(column.codes[column.codes >= 0]).argmax()
        values = 1.0 * (column.codes == commonest) if column.numbers is None else column.numbers
        found.append(np.where(np.isfinite(values), values, values[np.isfinite(values)].mean())[rows])
    return found


def _is_related_to_any(surprise: Array, covariates: Sequence[Array]) -> bool:
    """`surprise` is the treatment less its cluster's coverage."""
    varying = [values for values in covariates if np.ptp(values) > 0 and np.ptp(surprise) > 0]
    scores = [abs(np.corrcoef(surprise, values)[0, 1]) * np.sqrt(len(surprise)) for values in varying]
    return bool(scores) and 2 * ndtr(-max(scores)) * len(scores) < _LEVEL
