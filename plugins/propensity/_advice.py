"""What to tell a user whose treatments a logistic model cannot describe."""

import re

import numpy as np
from scipy.special import fdtrc

from studyrunner.plugin import Array, Covariates, Sample, column_code, warn

from .. import _thresholds as thresholds

TRIAL = (
    "If chance and not choice decided who was treated, by whole clusters or by a fixed number in each, remove the "
    "propensity's options and any values of alpha, and set propensity=trial allocation=as_assigned with the column of "
    "arms as propensity.arm."
)
OFFERED = (
    "If chance decided which clusters were offered the programme, use propensity=offered, with the column that says "
    "which as propensity.column."
)
#: For clusters that were treated whole or not at all. Neither `trial` nor `offered` would adjust for a covariate.
WHOLE_CLUSTERS = (
    "Remove any values of alpha. If that was decided at random, set propensity=trial with the treatment's column as "
    "propensity.arm. If it was not, set propensity=cluster_logit, with every confounder in data.covariates."
)


def separation_advice(sample: Sample, covariates: Covariates, terms: list[str], drift: Array) -> str:
    """`drift` (n,) is the direction in which each unit's log odds run off.

    Leaving out a covariate under which nobody is treated would compare the treated with units that never could be.
    """
    never = drift < -thresholds.SEPARATION_STEP
    treated = sample.treatment > 0
    advice = []
    for term, values in zip(covariates.terms, covariates.values.T, strict=True):
        low, high = values[treated].min(), values[treated].max()
        for outside, relation, bound in ((values < low, ">=", low), (values > high, "<=", high)):
            if term not in terms or not outside.any() or not never[outside].all() or treated[~outside].all():
                continue
            setting = sample.narrowing("eligible", _condition(term, relation, bound))
            advice.append(
                f"Nobody is treated among the {outside.sum():,} units that {term} sets apart. "
                f"If they could not be, set {setting}, which keeps them as neighbours."
            )
            if np.isin(sample.clusters.mean(outside), (0, 1)).all():
                advice.append(
                    "They are whole clusters: if chance decided that, move the column from data.covariates to "
                    "propensity.column, with propensity=offered."
                )
    if not advice and never.any() and not treated[~never].all():
        advice.append(f"If the {never.sum():,} untreated among them could not be treated, say so with data.eligible.")
    if not advice:
        advice.append("Check that it was recorded before treatment, since otherwise it is no confounder.")
        advice.append(TRIAL)
    return " ".join(advice)


def _condition(term: str, relation: str, bound: float) -> str:
    """The units whose `term` stands in that relation to the bound, in the user's columns."""
    if match := re.fullmatch(r"(?:C\((.+)\)|(.+))\[(.+)\]", term):
        return f"{column_code(match[1] or match[2])} {'==' if relation == '>=' else '!='} {match[3]!r}"
    plain = term if re.fullmatch(r"(I|log\w*|exp|sqrt|abs)\(.*\)", term) else column_code(term)
    return f"{plain} {relation} {float(bound)!r}".removesuffix(".0")


def pure_controls(sample: Sample) -> str:
    """A warning if many clusters have nobody treated and the rest are far from that, or else ""."""
    coverage = sample.coverage
    sizes = sample.clusters.sizes
    typical = np.median(coverage[coverage > 0])
    no_accident = (1 - typical) ** sizes < thresholds.EMPTY_BY_ACCIDENT
    telling = no_accident & (typical * sizes > thresholds.EMPTY_FEWEST_EXPECTED)
    empty = int(np.sum(telling & (coverage == 0)))
    nearly_empty = int(np.sum(telling & (coverage > 0) & (coverage < typical / 2)))
    fewest = max(thresholds.EMPTY_FEWEST_CLUSTERS, thresholds.EMPTY_LEAST_SHARE * len(sizes))
    if empty < max(fewest, thresholds.EMPTY_PER_NEARLY_EMPTY * nearly_empty):
        return ""
    if np.isin(coverage, (0, 1)).all():
        return f"Clusters were treated whole or not at all, which this propensity model fits badly. {WHOLE_CLUSTERS}"
    return (
        f"{np.count_nonzero(coverage == 0):,} of {len(sizes):,} clusters have nobody treated, while the rest typically "
        f"have {typical:.0%}, which this propensity model fits badly. {OFFERED} {TRIAL}"
    )


def check_randomised(sample: Sample, covariates: Covariates, arm: Array, block: Array) -> None:
    """Warn if the clusters' means of a covariate differ between arms (N,), within blocks (N,), beyond chance."""
    if not covariates.terms:
        return
    arm = arm.astype(np.intp)
    lots = sample.randomised_together(block * (arm.max() + 1) + arm)
    means = lots.sum(sample.clusters.mean(covariates.values)) / lots.sum(np.ones(len(arm)))[:, None]
    arm, block = lots.shared(arm), lots.shared(block)
    sizes = np.bincount(block)

    def within_blocks(values: Array) -> Array:
        totals = np.zeros((len(sizes), values.shape[1]))
        np.add.at(totals, block, values)
        return values - (totals / sizes[:, None])[block]

    centred = within_blocks(means)
    arms = within_blocks(1.0 * (arm[:, None] == np.unique(arm)[1:]))
    freedom = len(arm) - len(sizes) - arms.shape[1]
    if freedom < thresholds.FEWEST_DEGREES_TO_TEST or not arms.size:
        return
    total = np.sum(centred**2, axis=0)
    residual = np.sum((centred - arms @ np.linalg.lstsq(arms, centred)[0]) ** 2, axis=0)
    varies = total > 1e-20 * np.sum(means**2, axis=0)
    statistic = np.where(varies, total - residual, 0) / arms.shape[1] / np.maximum(residual / freedom, 1e-100)
    p = fdtrc(arms.shape[1], freedom, np.maximum(statistic, 0)) * len(covariates.terms)
    are_two_whole_arms = arms.shape[1] == 1 and bool(np.isin(sample.coverage, (0, 1)).all())
    if unequal := [
        term for term, chance in zip(covariates.terms, p, strict=True) if chance < thresholds.IMBALANCE_LEVEL
    ]:
        warn(
            f"The arms differ in {', '.join(unequal)} by more than chance explains. This propensity takes the "
            "clusters as randomised, and adjusts that for no covariate. If they were not, the estimates are confounded."
            + " Then use propensity=cluster_logit, without the other propensity's options."
            * are_two_whole_arms
        )
