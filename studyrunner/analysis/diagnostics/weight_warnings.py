"""Warnings about the weights, where they say something that the intervals do not."""

import numpy as np

from studyrunner import thresholds
from studyrunner.analysis.diagnostics.support import Diagnostics, Support
from studyrunner.analysis.estimation.estimates import Estimates
from studyrunner.analysis.estimation.fitting import Fits, TargetFit
from studyrunner.analysis.population.layout import EXPOSURES, GRID, PROGRAMS
from studyrunner.analysis.population.regimes import Regimes
from studyrunner.analysis.weights.program_law import Shifted
from studyrunner.errors import listing
from studyrunner.messages import warn
from studyrunner.numerics import Array
from studyrunner.plugin import BY_TREATMENT, Estimator, FittedPropensity, Mean


def warn_of_weights(
    fits: Fits, estimates: Estimates, diagnostics: Diagnostics, estimator: Estimator, propensity: FittedPropensity
) -> None:
    """Only where something is estimable."""
    supports = [diagnostics.support, *diagnostics.subgroup_support]
    lost = np.isnan(estimates.of_outcome[:, BY_TREATMENT])
    main, *subgroups = (Support(*np.where(gaps, np.nan, support)) for gaps, support in zip(lost, supports, strict=True))
    if not _warn_of_spurious_effects(fits.main, estimates, main.mean_weight, diagnostics.constant_outcome):
        _warn_of_mean_weight(fits.main, main, propensity)
    _warn_of_negative_weights(fits.main, np.isnan(estimates.main))
    by_count = (
        getattr(estimator, "exposure", None) == "vector"  # the advice is to change that option
        and fits.main.own_weights is None
        and (_rests_on_few(main, estimates) or bool(np.any(main.effective_clusters < thresholds.FEW_CLUSTERS)))
        and fits.main.weighting.counts_would_help(propensity)
        and fits.regimes.kind is not EXPOSURES
    )
    if by_count or _rests_on_few(main, estimates):
        _warn_of_few_clusters(fits.main, main, by_count, propensity.model.randomised)
    elif diagnostics.expected_clusters is not None and not fits.main.has_outcome_model:
        _warn_of_unseen_weights(fits.main, main, diagnostics.expected_clusters, estimates)
    named = zip(estimates.layout.subgroups, subgroups, strict=True)
    if few := {
        name: np.nanmin(support.effective_clusters) for name, support in named if _rests_on_few(support, estimates)
    }:
        nearer = "keep alpha nearer the observed coverage" if fits.regimes.kind is GRID else _nearer(fits.regimes, 0)
        otherwise = "" if fits.regimes.arms else f", or {nearer}"  # a trial's arms cannot be moved
        warn(
            f"A few {_independent(fits.main)} carry some subgroups' estimates{fits.regimes.kind.scope}, so their "
            "intervals may be too narrow. Their smallest effective sample sizes are: "
            f"{listing(f'{name} ({count:.1f})' for name, count in few.items())}. Merge small subgroups{otherwise}."
        )


def _independent(fit: TargetFit) -> str:
    if fit.target.sample.is_unclustered and fit.target.sample.groups.are_clusters:
        return "neighbourhoods"
    return "clusters" if fit.target.sample.groups.are_clusters else "groups of clusters"


def _limits(estimates: Estimates) -> tuple[float, float]:
    """The fewest effective clusters, and the largest share of the weight, that these intervals can bear."""
    if estimates.deviations is not None or estimates.freedom is not None:
        return thresholds.FEW_CLUSTERS_WITH_FREEDOM, thresholds.LARGEST_SHARE_WITH_FREEDOM
    return thresholds.FEW_CLUSTERS, thresholds.LARGEST_SHARE


def _rests_on_few(support: Support, estimates: Estimates) -> bool:
    fewest, largest = _limits(estimates)
    return bool(np.any((support.effective_clusters < fewest) | (support.largest_weight_share > largest)))


def _strays(weight: Array) -> Array:
    low, high = thresholds.MEAN_WEIGHT_RANGE
    return (weight < low) | (weight > high)


def _range(weight: Array) -> str:
    return f"{np.nanmin(weight):.3g} to {np.nanmax(weight):.3g}"


def _warn_of_spurious_effects(fit: TargetFit, estimates: Estimates, weight: Array, constant: Array) -> bool:
    """Whether it warned that the estimator's means (3, T) of a `constant` outcome differ enough to mislead.

    They do if the mean weights (2, T) stray, or if some effect on that outcome exceeds the real one's standard error.
    """
    if np.isnan(constant).all():
        return False
    spurious = np.nan_to_num(np.abs(constant.ravel()[:, None] - constant.ravel()))
    if spurious.max() <= 1e-6 * abs(fit.target.sample.counted_outcomes.mean()):
        return False
    covariance = estimates.covariance[: constant.size, : constant.size]
    variance = np.diag(covariance)[:, None] + np.diag(covariance) - 2 * covariance
    marginal = np.repeat([mean is Mean.MARGINAL for mean in Mean], constant.shape[1])
    spurious *= marginal[:, None] == marginal  # no effect compares a marginal mean with a group's
    if not _strays(weight).any() and not np.any(spurious**2 > np.abs(variance)):
        return False
    warn(
        f"This estimator would find effects of up to {spurious.max():.3g} even for a constant outcome, because its "
        f"weights{fit.target.regimes.kind.scope} average {_range(weight)} and not 1. "
        "Use estimator=hajek."
    )
    return True


def _warn_of_mean_weight(fit: TargetFit, support: Support, propensity: FittedPropensity) -> None:
    weight = support.mean_weight
    if not _strays(weight).any():
        return
    # The relative standard error of a mean of skewed weights, which is that of its logarithm.
    error = np.sqrt(np.maximum(1 / support.effective_clusters - 1 / fit.target.n_groups, 0))
    if not np.any(_strays(weight) & (np.abs(np.log(weight)) > thresholds.MEAN_WEIGHT_ERRORS * error)):
        return
    if fit.own_weights is not None:
        advice = "They are the estimator's own, so check how it makes them."
    elif fit.weights.counterfactual.trial is not None and propensity.model.randomised:
        advice = _how_arms_differ(fit)
    elif fit.target.regimes.kind is EXPOSURES:
        advice = f"Check the propensity, or {_nearer(fit.target.regimes, 0)}."
    elif propensity.model.randomised:
        advice = "Check the propensity's options against how treatment was assigned."
    else:
        advice = f"Check the propensity model, or {_nearer(fit.target.regimes, 0)}."
    response = " The response model may be at fault too." if fit.response else ""
    under = fit.target.regimes.kind.scope.strip().capitalize()
    whose = f"{under}, weights" if under else "Weights"
    warn(
        f"{whose} should average 1, and average {_range(weight)}, which is more than chance explains. "
        f"{advice}{response}"
    )


def _warn_of_negative_weights(fit: TargetFit, lost: Array) -> None:
    """Positive and negative weights cancel within a cluster, so the effective clusters do not show them."""
    if fit.own_weights is None:
        return
    negative = np.where(lost, 0, fit.target.report(np.minimum(fit.own_weights.shares, 0).sum(axis=0)))
    mean, place = np.unravel_index(negative.argmin(), negative.shape)
    if -negative[mean, place] > thresholds.MOST_NEGATIVE_WEIGHT:
        warn(
            f"The estimator extrapolates: for {fit.target.mean_in_words(mean, place)}, its negative weights sum to "
            f"{negative[mean, place]:.2f}, where all sum to about 1. Such an estimate rests on the form of the "
            "estimator's model, which neither its interval nor its support allows for. Compare with estimator=hajek, "
            "whose weights are never negative."
        )


def _how_arms_differ(fit: TargetFit) -> str:
    """A trial's weights average 1 over its clusters, so it is what counts of them that differs."""
    target = fit.target
    arm = np.asarray(target.sample.arm)[target.sample.clusters.starts]
    masses = np.bincount(arm[arm >= 0], target.mass[arm >= 0]) / np.bincount(arm[arm >= 0])
    if np.ptp(masses) <= 1e-9 * masses.max():
        return "Check how treatment was assigned."
    if np.isin(target.mass, (0, 1)).all():
        return "The arms differ in how many of their clusters have units that count."
    return (
        f"The clusters' sizes differ by arm: the total weight of a cluster's target units averages {masses.min():.3g} "
        f"in one arm and {masses.max():.3g} in another. If units were recruited after the arms were known, the arms "
        "may not be comparable."
    )


def _nearer(regimes: Regimes, place: int) -> str:
    """How to bring a place nearer the data, as a clause."""
    if regimes.kind is EXPOSURES:
        return "choose neighbours.levels that all units have a fair chance of"
    if regimes.kind is PROGRAMS:
        return "keep program.values nearer the observed uptake"
    if set(regimes.grid.tolist()) == {0, 1}:  # as for clusters that were treated whole, which have no middle
        return "make sure that the propensity describes how whole clusters came to be treated"
    if place >= len(regimes.grid):
        return "keep the f_alpha policies nearer the middle of the observed coverage"
    return "set alpha.values nearer the middle of the observed coverage"


def _could_add_outcome_model(fit: TargetFit) -> bool:
    return bool(fit.target.sample.covariates.terms) and not fit.has_outcome_model


def _without_weights(fit: TargetFit) -> str:
    """A further sentence of advice, where the many neighbours of a unit are what makes its weight heavy."""
    sample = fit.target.sample
    if not sample.follows_links or sample.follow_up or (sample.network is not None and sample.network.stand_ins):
        return ""
    if fit.target.regimes.kind is EXPOSURES or fit.target.regimes.arms:
        return ""
    return " If the neighbours' effects may be taken to add up, use estimator=additive, which needs no weights."


def _warn_of_few_clusters(fit: TargetFit, support: Support, by_count: bool, randomised: bool) -> None:
    regimes, effective = fit.target.regimes, support.effective_clusters
    mean, place = divmod(int(np.nanargmin(effective)), regimes.n_places)
    compare = ", and compare with estimator=contextual" if _could_add_outcome_model(fit) else ""
    advice = f"They may be biased by more than their intervals allow, so {_nearer(regimes, place)}{compare}."
    if fit.has_outcome_model:
        advice = f"Weights can do little there to correct the outcome model, so {_nearer(regimes, place)}."
    if regimes.arms and randomised:
        advice = "Intervals for so small an arm are rough."
    elif by_count:
        advice = (
            "estimator.exposure=count would spread the weight. It assumes that an outcome depends on how many "
            "others are treated, and not on which."
        )
    of_all, one = (
        ("", "one unit") if _independent(fit) == "neighbourhoods" else (f" of the {fit.target.n_groups}", "one")
    )
    warn(
        f"A few {_independent(fit)} carry some estimates: for {fit.target.mean_in_words(mean, place)}, the effective "
        f"sample size is {effective[mean, place]:.1f}{of_all}, and {one} has "
        f"{support.largest_weight_share[mean, place]:.0%} of the weight. {advice}{_without_weights(fit)}"
    )


def _warn_of_unseen_weights(fit: TargetFit, support: Support, expected: Array, estimates: Estimates) -> None:
    """For weights that look sound, although the propensity gives `expected` (G,) effective clusters."""
    regimes, (fewest, _) = fit.target.regimes, _limits(estimates)
    seen = np.fmin(*support.effective_clusters[:, regimes.on_grid])
    place = int(np.where(np.isnan(seen), np.inf, expected).argmin())
    if expected[place] < fewest <= seen[place]:
        advice = "Use estimator=contextual" if _could_add_outcome_model(fit) else _nearer(regimes, place).capitalize()
        warn(
            f"The weights are heavier than they look: {regimes.places_in_words[place]}, the observed weights give an "
            f"effective sample size of {seen[place]:.0f} {_independent(fit)}, but the propensity model implies only "
            f"{expected[place]:.1f}. Most samples lack the rare treatments that have large weights, so the estimates "
            f"may be biased by more than their intervals allow. {advice}.{_without_weights(fit)}"
        )


def check_overlap(shifted: Shifted, fit: TargetFit, estimator: Estimator) -> Array:
    """The effective clusters that the fit expects under a programme, (R,), with a warning if much of it goes unseen.

    The observed weights cannot show that: a cluster that had no real chance to do as the programme says gets none.
    """
    target = fit.target
    cells = shifted.uptake.cells
    mass = target.mass[target.sample.eligible_sizes > 0]
    if not (size := np.count_nonzero(mass)):
        return np.zeros(shifted.chances.shape[1])
    share = mass / mass.sum()
    weight = shifted.chances / np.maximum(shifted.uptake.chances(), 1e-300)[:, None]
    is_unlikely = weight > max(thresholds.UNSEEN_SHARE * size, thresholds.UNSEEN_WEIGHT)
    unseen = share @ cells.sum(shifted.chances * is_unlikely)
    if estimator.weighs_by is not None and unseen.max() > thresholds.MOST_UNSEEN:
        label = list(target.regimes.names.values())[unseen.argmax()]
        otherwise = ", or use estimator=contextual" if _could_add_outcome_model(fit) else ""
        warn(
            f"Some of the programme is too far from what clusters do to be seen in the data: {unseen.max():.0%} of "
            f"the probability under {label!r} falls on numbers treated that the clusters would almost never reach. "
            "Weights alone are then biased, and an outcome model has to extrapolate. Keep program.values nearer the "
            f"observed uptake{otherwise}."
        )
    return 1 / (share**2 @ cells.sum(shifted.chances * np.minimum(weight, size)))
