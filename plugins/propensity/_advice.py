"""What to tell a user whose treatments a logistic model cannot describe."""

import re
import shlex

import numpy as np

from studyrunner.plugin import Array, Covariates, Sample, column_code

TRIAL = (
    "For a trial that randomised whole clusters or fixed counts, use study=trial "
    "(propensity=trial with allocation=as_assigned)."
)
OFFERED = "If some clusters were not offered the programme, use propensity=offered with the column that says which."


def separation_advice(sample: Sample, covariates: Covariates, terms: list[str], drift: Array) -> str:
    """`drift` (n,) is the direction in which each unit's log odds run off.

    Leaving out a covariate under which nobody is treated would compare the treated with units that never could be.
    """
    never, treated = drift < -0.2, sample.treatment > 0
    advice = []
    for term, values in zip(covariates.terms, covariates.values.T, strict=True):
        low, high = values[treated].min(), values[treated].max()
        for outside, relation, bound in ((values < low, ">=", low), (values > high, "<=", high)):
            if term not in terms or not outside.any() or not never[outside].all() or treated[~outside].all():
                continue
            setting = shlex.quote(f"data.eligible={_condition(term, relation, bound)}")
            advice.append(
                f"Nobody is treated among the {outside.sum():,} units that {term} sets apart. "
                f"If they could not be, set {setting}, which keeps them as neighbours."
            )
            if np.isin(sample.clusters.mean(outside), (0, 1)).all():
                advice.append(
                    "They are whole clusters: if chance decided that, give the column to propensity=offered or trial."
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
    coverage, sizes = sample.coverage, sample.clusters.sizes
    typical = np.median(coverage[coverage > 0])
    # Clusters in which nobody being treated is no accident, and a few being treated is possible.
    telling = ((1 - typical) ** sizes < 0.01) & (typical * sizes > 4)
    empty = int(np.sum(telling & (coverage == 0)))
    near = int(np.sum(telling & (coverage > 0) & (coverage < typical / 2)))
    if empty < max(3, 0.1 * len(sizes), 3 * near):
        return ""
    return (
        f"{np.count_nonzero(coverage == 0):,} of {len(sizes):,} clusters have nobody treated, while the rest typically "
        f"have {typical:.0%}, which this propensity model fits badly. {OFFERED} {TRIAL}"
    )
