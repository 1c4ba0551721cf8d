"""Which columns a study needs, worked out before any is read."""

import dataclasses
from collections.abc import Iterable

from studyrunner.errors import StudyError, require
from studyrunner.intake.expressions.computed import Computed, columns_behind
from studyrunner.intake.expressions.conditions import Condition
from studyrunner.intake.expressions.formula import ModelFormula
from studyrunner.messages import warn
from studyrunner.plugin.options import Role
from studyrunner.registry.options import Need
from studyrunner.settings import DataSettings

#: A column of arms, and the value that is the control.
ControlArm = tuple[str, str] | None


class Request:
    """The study's conditions and formulas, parsed, and the columns that they and its options name."""

    def __init__(self, data: DataSettings, needs: Iterable[Need], computed: Computed, control_arm: ControlArm) -> None:
        require(data.outcome is not None, "Set data.outcome to the column that holds the outcome.")
        #: If it is the arm that says who is treated, its control. The arm's column is then `data.treatment`.
        self.control: str | None = None
        if data.treatment is None and control_arm is not None:
            require(
                data.treated is None,
                "data.treated is a value of data.treatment, which is not set. Remove data.treated, since "
                "propensity.control already says which arm is untreated.",
            )
            arm, self.control = control_arm
            data = dataclasses.replace(data, treatment=arm)
        require(
            data.treatment is not None,
            "Set data.treatment to the column that holds the treatment. A trial of whole clusters can instead name "
            "its control arm in propensity.control.",
        )
        self.data, self.computed, needs = data, computed, list(needs)
        self.where, self.eligible, self.target = (
            None if text is None else Condition(text, f"data.{key}", clustered=key == "target")
            for key, text in (("where", data.where), ("eligible", data.eligible), ("target", data.target))
        )
        self.treatment = rule if isinstance(rule := computed.get("treatment"), Condition) else None
        self.received = None if data.received is None else Condition(data.received, "data.received")
        self.formulas = {text: ModelFormula(text, data.covariates) for role, text, *_ in needs if role is Role.FORMULA}
        self.extras = [need for need in needs if need.role is not Role.FORMULA]
        #: The extras that combine several columns, by their names.
        self.combinations = {need.name: need for need in self.extras if need.parts}
        #: The conditions among the formulas' terms.
        self.terms = {text: term for formula in self.formulas.values() for text, term in formula.conditions.items()}
        self.covariates = list(
            dict.fromkeys([*data.covariates, *(name for f in self.formulas.values() for name in f.columns)])
        )
        self.axes = [name for name in (data.longitude, data.latitude, data.x, data.y) if name is not None]
        #: The columns that the outcome is made from, unless those are in a second table.
        self.outcome = [] if data.outcome_key else columns_behind("outcome", str(data.outcome), computed)
        self.times = [name for text in data.time_columns for name in columns_behind("time", text, computed)]
        self._check_roles_differ()
        self._check_follow_up()

    @property
    def _adjusted(self) -> list[str]:
        return [
            column
            for name in self.covariates
            for column in (self.terms[name].columns if name in self.terms else [name])
        ]

    def _check_roles_differ(self) -> None:
        treatment = str(self.data.treatment)
        require(
            treatment not in self.outcome,
            f"{treatment!r} cannot be both the outcome and the treatment. Check data.outcome and data.treatment.",
        )
        if received := set(self._adjusted) & {self.data.received}:
            raise StudyError(
                f"{received.pop()!r} is the treatment received, so it cannot be a covariate too. Remove it."
            )
        roles = {"be a covariate": self._adjusted, "define subgroups": list(self.data.subgroups)}
        for role, names in roles.items():
            # A change such as after - before may be adjusted for some of its parts, but not for all.
            outcome = self.outcome if set(self.outcome) <= set(names) else []
            for name in {*outcome, treatment} & set(names):
                raise StudyError(f"{name!r} is the outcome or the treatment, so it cannot {role} too. Remove it.")
        if self.data.received in self.data.subgroups:
            raise StudyError(
                f"{self.data.received!r} is the treatment received, which assignment changes, so it cannot define "
                "subgroups. Remove it from data.subgroups."
            )
        for name in {treatment, self.data.received or treatment} & set(self.target.columns if self.target else ()):
            raise StudyError(
                f"data.target cannot depend on the treatment {name!r}, which an allocation changes. Use a baseline "
                "column. The spillover on the untreated is reported without a target."
            )
        baseline = {*self.data.subgroups, *(self.target.columns if self.target else ())}
        if self.treatment_column in baseline:  # of a condition, since the treatment itself was refused
            warn(
                f"The treatment is made from {self.treatment_column!r}, which also defines the target or subgroups. "
                "If an allocation would change which of those a unit is in, their effects are biased. Define them by "
                "a column that was fixed before treatment."
            )

    @property
    def treatment_column(self) -> str:
        """The column that holds the treatment, or the only one that its condition uses."""
        columns = set(self.treatment.columns if self.treatment else ())
        return columns.pop() if len(columns) == 1 else str(self.data.treatment)

    def _check_follow_up(self) -> None:
        data, times = self.data, self.data.time_columns
        require(times or not data.horizon_times, "data.horizons needs data.time, the column of follow-up times.")
        require(
            not times or not data.outcome_key,
            "data.time cannot be used with outcomes in a second table. Put the time and the event in the first.",
        )
        baseline = [*self._adjusted, *data.subgroups, *(self.target.columns if self.target else ())]
        for name in set(times[-1:]) & {*baseline, str(data.outcome)}:
            raise StudyError(
                f"{name!r} is the end of follow-up, so it cannot also be the event, a covariate, or part of a "
                "subgroup or the target. Use it in data.time only."
            )

    @property
    def numeric(self) -> list[str]:
        """The columns that may hold numbers with a decimal mark."""
        extras = (need.name for need in self.extras if need.role is Role.NUMBER)
        return [
            *self.outcome,
            *self.times,
            *self.axes,
            *self._adjusted,
            *extras,
            *filter(None, [self.data.weight]),
        ]

    @property
    def columns(self) -> list[str]:
        """All that are read from the first table."""
        data, conditions = self.data, (self.treatment, self.where, self.eligible, self.target, self.received)
        names = [*self.outcome, *([] if self.treatment else [str(data.treatment)]), *self.numeric]
        names += [*(need.name for need in self.extras), *data.cluster_columns, *data.subgroups, *data.id_columns]
        names += [name for condition in conditions if condition for name in condition.columns]
        parts = {name: need.parts for name, need in self.combinations.items()}
        return list(dict.fromkeys(part for name in names for part in parts.get(name, [name])))
