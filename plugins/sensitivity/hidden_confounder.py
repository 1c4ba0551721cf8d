import functools
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from studyrunner.numerics import softplus
from studyrunner.plugin import (
    Array,
    Benchmarks,
    Choices,
    Confounder,
    Covariates,
    Description,
    Sample,
    Sensitivity,
    register,
    require,
    warn,
)

from .._mixed_logit.random_intercept import posteriors
from .._wording.phrases import numbers
from ._benchmarks import benchmarks, whole_cluster_benchmarks

_LARGEST_KAPPA = 5.0
# The table of E[h | a unit's own choice] spans these log odds, past which it is flat, in steps of 1 / _DENSITY.
_REACH, _DENSITY = 60, 100


@register("hidden_confounder")
class HiddenConfounder(Sensitivity):
    """A normal variable that nobody measured moves treatment and outcome, in whole clusters or in single units.

    A cluster's is its random intercept. A unit's adds `kappa` times itself to the log odds, and so does a
    cluster's where clusters were treated whole.
    """

    kappa: tuple[float, ...] = (0.5, 1.0, 2.0)
    handles_whole_clusters = True

    def __post_init__(self) -> None:
        require(
            all(0 < kappa <= _LARGEST_KAPPA for kappa in self.kappa),
            f"each kappa must be above 0 and at most {_LARGEST_KAPPA:g}. A negative one only changes the sign of λ.",
        )
        require(len(self.kappa) <= 10, "kappa takes at most 10 values.")

    def confounders(self, choices: Choices) -> list[Confounder]:
        if choices.together:
            return [Confounder("cluster", kappa) for kappa in sorted(set(self.kappa))]
        of_units = [Confounder("unit", kappa) for kappa in sorted(set(self.kappa))]
        if choices.sd > 0:
            return [Confounder("cluster", choices.sd), *of_units]
        warn(
            "The propensity has no random intercept, or its sd is 0, so there is no tipping point for a confounder of "
            "whole clusters. That does not show that the spillover is unconfounded."
        )
        return of_units

    def expected(self, sample: Sample, choices: Choices, confounders: Sequence[Confounder]) -> Array:
        log_odds = np.maximum(choices.log_odds, -700)
        expected = np.zeros((len(confounders), len(log_odds)))
        for panel, posterior in posteriors(sample.clusters, choices.chosen, log_odds, choices.sd):
            # E[h | declined] at log odds x is −E[h | chose] at −x, so one table serves both.
            sign = 2 * panel.gather(choices.chosen) - 1
            at_nodes = panel.gather(log_odds) + choices.sd * posterior.nodes[:, None]
            place = (sign * _DENSITY) * at_nodes + _REACH * _DENSITY
            step = np.clip(place, 0, 2 * _REACH * _DENSITY, out=place).astype(np.intp)
            present = panel.present > 0
            for row, (level, kappa) in zip(expected, confounders, strict=True):
                if level == "cluster" and not choices.together:
                    values = np.broadcast_to((posterior.mass * posterior.nodes).sum(axis=0), present.shape)
                else:
                    intercept, slope = _given_chosen(kappa)
                    values = sign * np.einsum(
                        "qsm,qm->sm", intercept.take(step) + slope.take(step) * place, posterior.mass
                    )
                row[panel.units[present]] = values[present]
        return expected

    def benchmarks(self, sample: Sample, choices: Choices, covariates: Covariates) -> Benchmarks:
        return (whole_cluster_benchmarks if choices.together else benchmarks)(sample, choices, covariates)

    def description(self) -> Description:
        return self.fitted_description(None)

    def fitted_description(self, model: Choices | None) -> Description:
        lead = (
            "To gauge unmeasured confounding, we found how much a hidden normal variable would have to add to the "
            "outcome to explain away each effect"
        )
        if model is not None and model.together:
            return Description(
                f"{lead}, if each standard deviation of it added {numbers(self.kappa)} to a cluster's log odds of "
                "treatment."
            )
        units = ""
        if self.kappa:
            units = (
                f", and for one of single units that adds {numbers(self.kappa)} to the log "
                f"odds of treatment for each standard deviation"
            )
        return Description(f"{lead}: for one that is the clusters' random intercept, if there is one{units}.")


@functools.cache
def _given_chosen(kappa: float) -> tuple[Array, Array]:
    """E[h | chosen] against the log odds averaged over h, as a line's intercept and slope in each step of the table.

    The fitted model is that average: its probability p is E expit(m + κh) for some m. So the table is made along m.
    """
    from scipy.interpolate import CubicSpline

    h = np.arange(-8 - kappa, 8 + kappa, 0.5 / max(kappa, 1))[:, None]
    m = np.linspace(-90, 90, 901)
    chose, declined = (-(h**2) / 2 - softplus(sign * (m + kappa * h)) for sign in (-1, 1))
    total = logsumexp(chose, axis=0)
    curve = CubicSpline(total - logsumexp(declined, axis=0), (h * np.exp(chose - total)).sum(axis=0))
    steps = np.arange(2 * _REACH * _DENSITY + 2)
    values = curve(steps / _DENSITY - _REACH)
    slope = np.diff(values)
    return values[:-1] - slope * steps[:-1], slope
