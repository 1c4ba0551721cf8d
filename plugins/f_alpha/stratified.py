import dataclasses

import numpy as np

from studyrunner.plugin import Description, FAlpha, LabelColumn, Policy, Sample, StudyError, register, require, unknown

from .odds_shift import OddsShift


@register("stratified")
class Stratified(FAlpha):
    """One distribution of α for each stratum of clusters.

    A stratum takes its policies from `strata`, or else from `within` applied to its own clusters.
    """

    column: LabelColumn
    within: FAlpha = OddsShift()
    strata: dict[str, FAlpha] | None = None

    def policies(self, sample: Sample) -> list[Policy]:
        stratum = sample.cluster_values(self.column).astype(str)
        levels = np.unique(stratum).tolist()
        chosen = self.strata or {}
        for name in chosen.keys() - set(levels):
            raise unknown(f"value of {self.column!r} in f_alpha.strata:", name, levels)
        policies = []
        names = set()
        for level in levels:
            members = stratum == level
            try:
                in_stratum = chosen.get(level, self.within).policies(sample.take(np.flatnonzero(members)))
            except StudyError as error:
                raise StudyError(f"In the stratum {level!r}: {error}") from error
            require(all(policy.members is None for policy in in_stratum), "Strata cannot be stratified again.")
            names.add(frozenset(policy.name for policy in in_stratum))
            policies += [dataclasses.replace(policy, members=members) for policy in in_stratum]
        require(
            len(names) == 1,
            "Every stratum must define policies with the same names, because each policy covers all strata. Give the "
            "strata the same names in their option others.",
        )
        return policies

    def description(self) -> Description:
        return Description(
            "We also compared policies under which α varies from place to place, "
            f"with a distribution of its own in each stratum of {self.column}."
        )
