"""The terms by which the design of a study bears on who is lost to follow-up."""

from collections.abc import Iterator

import numpy as np

from studyrunner.numerics import logit
from studyrunner.plugin import Array, Sample

from .term import Term

#: A group needs so many units in effect for a response rate of its own. With fewer, the other slopes would be biased.
_FEWEST_UNITS = 20
#: More levels than this would make every refit slow.
_MOST_LEVELS = 50


def exposure_terms(sample: Sample) -> list[Term]:
    """Own treatment, the arms and blocks of a randomised design, and the share of others treated."""
    roles = {"own treatment": sample.treatment}
    if sample.eligible is not None:
        roles["eligibility"] = 1.0 * ~sample.eligible
    terms = [Term.named("own treatment", sample.treatment)]
    if sample.arm is not None:
        terms += _with_products("the arm", 1.0 * (sample.arm[:, None] == np.unique(sample.arm)), roles)
    terms += block_terms(sample)
    return terms + _with_products("the share of others treated", sample.share_of_others[:, None], roles)


def block_terms(sample: Sample) -> list[Term]:
    return [] if sample.block is None else [Term.named("the block", _levels(sample, sample.block))]


def further_terms(sample: Sample) -> Iterator[Term]:
    """What loss depends on in some studies and not in others."""
    asked, role = sample.target_weight > 0, _role(sample)
    if sample.block is not None and sample.arm is not None:
        cells = _levels(sample, _combined(sample.block, sample.arm, role))
        yield Term.named("each treatment in each arm of each block", cells)
        if _levels(sample, sample.block).shape[1] < len(np.unique(sample.block[asked])):
            yield Term.named("the response rate of the rest of the block", _rate_of_the_rest(sample, sample.block))
    if sample.received is not None and not np.isnan(sample.received[asked]).any():
        received = np.nan_to_num(sample.received)
        yield Term.named("the treatment received", np.column_stack([received, received * sample.treatment]))
    for listed in _sampling_frames(sample) if sample.follow_up is None else ():
        for part, within in (("each treatment group", role), ("the cluster", 0 * role)):
            yield Term.named(f"the share of {part} that a fixed sample takes", _fixed_sample(sample, listed, within))
    log_size = sample.clusters.expand(np.log(np.maximum(sample.eligible_sizes, 1)))
    yield Term.named("the cluster's size", np.column_stack([log_size, log_size * sample.treatment]))


def _role(sample: Sample) -> Array:
    """0 for the untreated, 1 for the treated and 2 for the ineligible, (n,)."""
    return np.where(sample.can_be_treated, sample.treatment, 2).astype(np.intp)


def _with_products(name: str, columns: Array, roles: dict[str, Array]) -> list[Term]:
    products = (Term.named(f"the product of {role} and {name}", columns * by[:, None]) for role, by in roles.items())
    return [Term.named(name, columns), *products]


def _combined(*codes: Array) -> Array:
    """A number for each combination of the codes, (n,)."""
    return np.unique(np.column_stack(codes), axis=0, return_inverse=True)[1].ravel()


def _levels(sample: Sample, group: Array) -> Array:
    """An indicator (n, L) of each group that has enough units, or none if there are too many such groups."""
    codes, sizes = np.unique(group[sample.target_weight > 0], return_counts=True)
    large = codes[sizes >= _FEWEST_UNITS * _units_lost_together(sample)]
    return 1.0 * (group[:, None] == (large if len(large) <= _MOST_LEVELS else large[:0]))


def _units_lost_together(sample: Sample) -> float:
    """How many units of a block tell as much about response as one would, if each responded by itself.

    That is a cluster's size if whole clusters are lost. Chance puts it a little over 1, so up to 2 counts as 1.
    """
    assert sample.block is not None and sample.arm is not None
    asked = sample.target_weight > 0
    block, arm = sample.block[asked], sample.arm[asked]
    cluster = _combined(sample.clusters.of_unit[asked])
    n_clusters = cluster.max() + 1
    cell = _combined(block, arm)
    if 2 * (cell.max() + 1) > n_clusters:  # as with pairs, where each arm of a block is a single cluster
        cell = _combined(block)
    residual = 1.0 * (sample.outcome_weight > 0)[asked]
    for code in (cell, _combined(arm, _role(sample)[asked])):
        residual -= (np.bincount(code, residual) / np.bincount(code))[code]
    between = np.sum(np.bincount(cluster, residual) ** 2) * n_clusters / max(n_clusters - cell.max() - 1, 1)
    ratio = float(between) / max(float(residual @ residual), 1e-12)
    return ratio if ratio > 2 else 1


def _rate_of_the_rest(sample: Sample, group: Array) -> Array:
    """The log odds of response in the other clusters of each unit's group, (n,). One slope then serves all groups."""
    code = _combined(group)
    responded = sample.outcome_weight > 0
    lost = (sample.target_weight > 0) & ~responded

    def elsewhere(units: Array) -> Array:
        return np.bincount(code, units)[code] - sample.clusters.expand(sample.clusters.sum(units))

    return np.log((elsewhere(responded) + 0.5) / (elsewhere(lost) + 0.5))


def _sampling_frames(sample: Sample) -> list[Array]:
    """Booleans (n,) for each list of units from which the target's responders may have been drawn."""
    assert sample.observed is not None
    asked = sample.target_weight > 0
    frames = [asked]
    for wider in (sample.parent, sample.eligible, np.ones_like(asked)):
        if wider is None or any(np.array_equal(wider, frame) for frame in frames):
            continue
        if wider[asked].all() and sample.observed[wider & ~asked].any():
            frames.append(wider)
    return frames


def _fixed_sample(sample: Sample, listed: Array, role: Array) -> Array:
    """Each unit's chance, had a set number of the `listed` with its `role` been surveyed in every cluster: (n, 2).

    The number is taken to be the most that responded. The chance is given as log odds, which are exact if all who
    were surveyed responded, and as a logarithm, which is near if some did not.
    """
    assert sample.observed is not None
    cell = 3 * sample.clusters.of_unit + role
    responded = np.bincount(cell, sample.observed & listed)[cell]
    plan = role if sample.arm is None else 3 * (sample.arm + 1) + role
    surveyed = np.ones(plan.max() + 1)
    np.maximum.at(surveyed, plan, responded)
    chance = np.minimum(surveyed[plan] / np.maximum(np.bincount(cell, listed)[cell], 1), 1 - 1e-6)
    return np.column_stack([logit(chance), np.log(chance)])
