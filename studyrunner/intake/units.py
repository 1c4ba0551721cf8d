"""From a table to checked units."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from studyrunner.errors import StudyError, counted, listing, require
from studyrunner.intake.expressions.cluster_terms import Surroundings
from studyrunner.intake.expressions.computed import add_computed, computable_texts, read_computing
from studyrunner.intake.expressions.conditions import as_code
from studyrunner.intake.links.listed import IN_THE_LINKS
from studyrunner.intake.links.network import LinkAccount
from studyrunner.intake.links.reading import read_links
from studyrunner.intake.links.source import LinkSource
from studyrunner.intake.links.values import end_columns, value_columns
from studyrunner.intake.request import ControlArm, Request
from studyrunner.intake.roles.coordinates import checked_coordinates, doubts_of
from studyrunner.intake.roles.covariates import CovariateColumns
from studyrunner.intake.roles.membership import (
    among_eligible,
    outside_the_control,
    read_clusters,
    read_treatment,
    read_weight,
    subgroups_of,
    treated_as_condition,
)
from studyrunner.intake.roles.outcomes import outcome_names, outcomes_by_key
from studyrunner.intake.rows.left_out import LeftOut, left_out_by_where
from studyrunner.intake.rows.missing import Gap, Loss, rows_to_keep
from studyrunner.intake.rows.repeats import check_one_row_each, may_identify_rows
from studyrunner.intake.rows.two_tables import TwoTables
from studyrunner.intake.times.follow_up import follow_up_of, read_ends
from studyrunner.intake.values.combinations import add_combination
from studyrunner.intake.values.doubts import LOOKALIKES
from studyrunner.intake.values.missing_codes import check_missing_codes, without_missing_codes
from studyrunner.intake.values.variables import Variable, VariableReader
from studyrunner.memory import within_memory
from studyrunner.messages import collect_warnings, warn
from studyrunner.numerics import Array
from studyrunner.plugin import Units
from studyrunner.plugin.data.sample import Origin
from studyrunner.plugin.options import Role
from studyrunner.readers.headers import AndTheRest
from studyrunner.readers.table import Read, Table
from studyrunner.registry.options import Need
from studyrunner.settings import DataSettings

#: How the notes on the types of columns start.
SINGLE_PRECISION = "Single-precision numbers are read as the decimals that they stand for"
DECIMALS = "These hold exact decimals"
DATES = "These hold dates or times"
_ADVISES_A_CODE = re.compile(r"means missing, .*data\.missing_codes")
_THEN = "Then say with data.missing what to do about the gaps."


@dataclass(frozen=True, eq=False)
class Intake:
    """Checked units, and how they were read."""

    units: Units
    positions: Array  # of the units among the table's rows, from 0
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    #: The file's own name for a subgroup's value, where it has one.
    subgroup_labels: dict[str, str]
    #: The units with what depends on their clusters filled in, given those and any network.
    clustered: Callable[[Surroundings], Units]
    #: The file's own description of each column that has one.
    variable_labels: dict[str, str]
    dropped: int  # rows, for missing values
    left_out: LeftOut | None = None  # by data.where
    links: LinkAccount | None = None  # if a table of them was read

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """An error inside the block also names any doubts about labels or links, since they may be its cause."""
        try:
            yield
        except StudyError as error:
            if doubts := [message for message in self.warnings if message.startswith((LOOKALIKES, IN_THE_LINKS))]:
                raise StudyError(f"{' '.join(doubts)} That may be why: {error}") from error
            raise


def take_in(
    read: Read,
    data: DataSettings,
    needs: Iterable[Need],
    read_outcomes: Read | None = None,
    control_arm: ControlArm = None,
    links: LinkSource | None = None,
) -> Intake:
    """Read, through `read`, the columns that the study and its plugins' options name, and check them."""
    require(
        data.outcome_key is None or (read_outcomes is not None and data.id is not None),
        "Outcomes that each belong to one unit need all three of data.outcome_path (in analyze, outcome_table), "
        "data.outcome_key, its column that names a unit, and data.id, the first table's column of those names.",
    )
    two_tables = None
    if read_outcomes is not None and data.outcome_key is None:
        two_tables = TwoTables(read, read_outcomes, data)
        read, read_outcomes = two_tables.read, None
    require(
        data.outcome_id is None or two_tables,
        "data.outcome_id is for a second table whose rows many units reach. Set data.outcome_path, without "
        "data.outcome_key.",
    )
    with collect_warnings() as warnings, within_memory():
        request_for = functools.partial(Request, data, list(needs), control_arm=control_arm)
        table, computed = read_computing(
            read, computable_texts(data), lambda found: AndTheRest(request_for(found).columns, like=may_identify_rows)
        )
        request = request_for(computed)
        require(len(table.rows), "The table has a header and no rows.")
        if two_tables is not None:
            two_tables.check_roles(request, table.notes)
            links = links and two_tables.directing(links)
        of_links = [*end_columns(links.columns), *value_columns(links.columns)] if links else []
        check_missing_codes(data.missing_codes, [*request.columns, *outcome_names(data), *of_links])
        table = without_missing_codes(table, data.missing_codes)
        reading = _Reading(request, table, read_outcomes)
        intake = reading.intake()
        if links is not None:
            network, account = read_links(links, data, read, table, reading.selected, intake.positions)
            intake = dataclasses.replace(intake, units=dataclasses.replace(intake.units, edges=network), links=account)
    if data.missing == "error":
        warnings[:] = [f"{text} {_THEN}" if _ADVISES_A_CODE.search(text) else text for text in warnings]
    return dataclasses.replace(intake, notes=tuple(dict.fromkeys(table.notes)), warnings=tuple(warnings))


def _note_types(table: Table, used: list[str]) -> None:
    columns = [(name, table.columns[name]) for name in used]
    types = {
        SINGLE_PRECISION: [repr(name) for name, column in columns if column.is_single],
        DECIMALS: [repr(name) for name, column in columns if column.is_decimal],
        DATES: [repr(name) for name, column in columns if column.is_dated],
    }
    table.notes.extend(f"{note}: {listing(names)}." for note, names in types.items() if names)


class _Reading:
    """Every column in its role, for the rows that data.where selects, with the gaps still in."""

    def __init__(self, request: Request, table: Table, read_outcomes: Read | None) -> None:
        self._request, self._data = request, request.data
        data, whole = request.data, VariableReader(table, request.data.decimal, request.numeric)
        self._table, reader = table, whole
        #: The positions of the rows that data.where keeps.
        self.selected = np.arange(len(table.rows))
        for need in request.combinations.values():
            add_combination(whole, need.name, need.parts, need.labels or ())
        if request.where is not None:
            selected = request.where.decided(whole) | (table.rows < 0)
            table.notes.append(f"data.where selects {selected.sum():,} of {len(selected):,} rows.")
            self.selected = np.flatnonzero(selected)
            reader = whole.take(selected)
        _note_types(table, request.columns)
        for need in request.extras:
            if need.labels and not need.parts:
                reader.name_blanks(need.name, need.labels)
        self._reader, everyone = reader, np.ones(len(self.selected), dtype=bool)

        #: The rows of a table of outcomes that lies below the units'.
        self._is_elsewhere = reader.table.rows < 0
        self._eligible = ~self._is_elsewhere & (request.eligible is None or request.eligible.decided(reader))
        if request.control is None:
            treatment, self._coding = read_treatment(reader, data, request.treatment)
        else:
            treatment, self._coding = outside_the_control(reader, str(data.treatment), request.control, self._eligible)
        if self._is_elsewhere.any():
            treatment = Variable(np.where(self._is_elsewhere, 0, treatment.values))
        self._treatment = among_eligible(treatment, self._eligible, reader)
        self._clusters = read_clusters(reader, data.cluster_columns)
        cluster = 0 * everyone if self._clusters is None else np.nan_to_num(self._clusters.values, nan=-1).astype(int)
        check_one_row_each(reader.table, data, cluster, self._treatment.values)
        self._size = 1.0 * (self._is_elsewhere if self._is_elsewhere.any() else everyone)
        if read_outcomes is not None:
            self._outcome, self._size = outcomes_by_key(read_outcomes, data, table, self.selected)
        if (target := request.target) is not None:
            # Until the clusters are known, whoever may turn out to be in the target is.
            self._size = self._size * (target.truth(reader) != 0 if target.by_cluster else target.decided(reader))
        self._weight = Variable(1.0 * everyone) if data.weight is None else read_weight(reader, data.weight)
        self._in_target = (self._size > 0) & (self._weight.values > 0) & ~self._weight.missing
        for key in ("outcome", "time"):
            if key in request.computed:
                add_computed(reader, request.computed[key], self._in_target)
        self._ends = read_ends(reader, data, request.computed, self._in_target) if data.time_columns else None
        if self._ends is not None:
            self._outcome = self._ends.event
        elif read_outcomes is None:
            self._outcome = reader.outcome(str(data.outcome), data.event)
        self._received = None if request.received is None else request.received.truth(reader)
        self._subgroups = {name: reader.label(name) for name in data.subgroups}
        self._axes = {name: reader.number(name) for name in request.axes}
        self._covariates = {name: self._covariate(name) for name in request.covariates}
        self._extras = {name: self._extra(name, role) for role, name, *_ in request.extras}
        for role, name, *_ in request.extras:  # a column that is also used as labels must keep its numbers
            levels = self._extras[name].levels
            if role is Role.NUMBER and levels is not None and levels.dtype == object:
                self._extras[name] = self._extra(name, role)
        for name in set(data.categorical) - set(request.covariates):
            warn(f"data.categorical lists {name!r}, which is not a covariate. Check its spelling.")

    def _covariate(self, name: str) -> Variable:
        if name in self._request.terms:
            return Variable(self._request.terms[name].truth(self._reader))
        return self._reader.covariate(name, name in self._data.categorical)

    def _extra(self, name: str, role: Role) -> Variable:
        if role is Role.BINARY:
            return self._reader.binary(name, None, "Recode it as 0 and 1.")[0]
        return self._reader.number(name) if role is Role.NUMBER else self._reader.label(name)

    def _gaps(self) -> list[Gap]:
        data, responded = self._data, self._in_target & ~self._outcome.missing
        gaps = [Gap(str(data.outcome), self._in_target & self._outcome.missing, Loss.OUTCOME)]
        if self._ends is not None:
            gaps.append(Gap("/".join(data.time_columns), self._in_target & self._ends.time.missing, Loss.OUTCOME))
        if self._received is not None:
            gaps.append(Gap(str(data.received), self._in_target & np.isnan(self._received), Loss.OUTCOME))
        gaps += [Gap(name, axis.missing, Loss.ROW) for name, axis in self._axes.items()]
        gaps += [Gap(str(data.treatment), self._treatment.missing, Loss.ROW)]
        gaps += [Gap(name, covariate.missing, Loss.COVARIATE) for name, covariate in self._covariates.items()]
        # A plugin's column may be empty for units that its kind of plugin never asks about.
        asked = dict.fromkeys(("propensity", "allocation", "f_alpha", "program"), self._eligible) | {
            "response": responded
        }
        for need in self._request.extras:
            lacking = self._extras[need.name].missing & asked.get(need.kind, True)
            gaps.append(Gap(need.name, lacking, Loss.ROW, self._advice_on_a_blank_arm(need, lacking)))
        if self._clusters is not None:
            gaps.append(Gap("/".join(data.cluster_columns), self._clusters.missing, Loss.ROW))
        gaps.append(Gap(str(data.weight), self._weight.missing & (self._size > 0), Loss.TARGET))
        return gaps + [
            Gap(name, variable.missing & self._in_target, Loss.SUBGROUP) for name, variable in self._subgroups.items()
        ]

    def _advice_on_a_blank_arm(self, need: Need, lacking: Array) -> str:
        """Blanks that fill several clusters whole are more likely an arm, such as the control, than lost values."""
        if need.labels is None or self._clusters is None or not lacking.any():
            return ""
        blank, filled = (self._clusters.values[rows] for rows in (lacking, ~self._extras[need.name].missing))
        if len(np.unique(blank)) < 2 or np.isin(blank, filled).any():
            return ""
        row = int(lacking.argmax())
        cells = [self._reader.spelled(part) for part in need.parts or [need.name]]
        name = "/".join(own[row].removesuffix(".0") or ("NaN" if "NA" in own else "NA") for own in cells)
        return (
            f"{need.name!r} is blank in whole clusters. If those are an arm, keep them by calling it {name} in "
            "propensity.levels, which gives every arm its coverage, or in propensity.control if it is the control."
        )

    def intake(self) -> Intake:
        data, request, table = self._data, self._request, self._reader.table
        kept = rows_to_keep(table, self._gaps(), data.missing, self._clusters)
        table = dataclasses.replace(table, columns={}, rows=table.rows[kept])
        eligible, treatment = self._eligible[kept], self._treatment.values[kept]
        weight = np.where(self._in_target, self._size * np.nan_to_num(self._weight.values), 0)[kept]
        outcome, observed = self._outcome.values[kept], ~self._outcome.missing[kept]
        self._describe(treatment, eligible, weight > 0, observed)
        covariates = CovariateColumns(
            {name: variable[kept] for name, variable in self._covariates.items()},
            np.where(eligible, treatment, np.nan),
            table,
        )
        subgroups = {name: subgroups_of(name, variable[kept], weight > 0) for name, variable in self._subgroups.items()}
        given = {"where": data.where, "eligible": data.eligible, "target": data.target}
        conditions = {key: as_code(text) for key, text in given.items() if text is not None}
        orders = {name: self._reader.in_order(name) for role, name, *_ in request.extras if role is Role.LABEL}
        value_labels = {name: self._reader.value_labels(name) for name in orders}
        treated = treated_as_condition(data, request.treatment, request.control)
        axes = [self._table.columns[name] for name in request.axes]
        coordinates = checked_coordinates([self._axes[axis.name].values[kept] for axis in axes], axes, data, table)
        cluster = None if self._clusters is None else self._clusters.values[kept].astype(int)
        doubts = () if coordinates is None else tuple(doubts_of(coordinates, axes, cluster, table))
        units = Units(
            outcome=np.where(observed, outcome, outcome[observed].min()),
            treatment=treatment,
            covariates=covariates.dummy_coded(list(data.covariates)),
            coordinates=coordinates,
            cluster_labels=None if self._clusters is None else self._clusters[kept].labels,
            columns={name: variable[kept].labels for name, variable in self._extras.items()},
            formulas={
                text: covariates.of_formula(formula)
                for text, formula in request.formulas.items()
                if not formula.by_cluster
            },
            received=None if self._received is None else self._received[kept],
            origin=Origin(table.rows, table.row_word, treated, conditions, orders, value_labels, doubts),
            has_outcomes_elsewhere=bool(self._is_elsewhere.any()),
            eligible=None if eligible.all() else eligible,
            weight=None if np.all(weight == 1) else weight,
            observed=None if observed.all() else observed,
            subgroups={label: members for by_label in subgroups.values() for label, members in by_label.items()},
        )
        if self._ends is not None:
            units = units.followed(follow_up_of(self._ends.of(kept), data, weight > 0, table.notes))
        labels = {
            f"{name}={code}": label for name in subgroups for code, label in self._reader.value_labels(name).items()
        }
        described = {name: label for name in request.columns if (label := self._table.columns[name].label)}
        deferred = self._deferred(units, kept, covariates)
        return Intake(
            units=units,
            positions=self.selected[kept],
            notes=(),
            warnings=(),
            subgroup_labels=labels,
            clustered=deferred,
            variable_labels=described,
            dropped=int((~kept).sum()),
            left_out=self._left_out(kept),
        )

    def _left_out(self, kept: Array) -> LeftOut | None:
        if len(self.selected) == len(self._table.rows):
            return None
        selected = np.isin(np.arange(len(self._table.rows)), self.selected)
        return left_out_by_where(self._table, self._request, selected, self.selected[kept])

    def _deferred(self, units: Units, kept: Array, covariates: CovariateColumns) -> Callable[[Surroundings], Units]:
        """What waits for the clusters. It holds on to the table only if there is anything."""
        request = self._request
        target = (request.target, self._reader) if request.target is not None and request.target.by_cluster else None
        formulas = {
            text: functools.partial(covariates.of_formula, formula)
            for text, formula in request.formulas.items()
            if formula.by_cluster
        }

        def clustered(surroundings: Surroundings) -> Units:
            weight, designs = units.weight, {text: evaluate(surroundings) for text, evaluate in formulas.items()}
            if target is not None:
                weight = units.target_weight * target[0].decided(target[1], surroundings._replace(rows=kept))[kept]
            return dataclasses.replace(units, weight=weight, formulas={**units.formulas, **designs})

        return clustered

    def _describe(self, treatment: Array, eligible: Array, target: Array, observed: Array) -> None:
        """Note how many units have each role, and refuse a study that has nothing to compare."""
        data, notes, treated = self._data, self._reader.table.notes, int(treatment.sum())
        kind = "unit" if self._request.eligible is None or eligible.all() else "eligible unit"
        require(
            0 < treated < eligible.sum(),
            f"{'Every' if treated else 'No'} {kind} is treated according to {data.treatment!r}, so there is nothing "
            "to compare. Check data.treatment, and that the rows analysed include both treated and untreated units.",
        )
        require(target.any(), "No unit's outcome counts. Check data.target and data.weight.")
        require(
            observed[target].any(),
            f"The outcome {data.outcome!r} is missing for every unit that counts. Check that data.outcome names a "
            "column that is filled in for the target's units.",
        )
        notes.append(f"{self._coding}: {treated:,} of {counted(eligible.sum(), kind)} are treated.")
        if not eligible.all() and not self._is_elsewhere.any():
            notes.append(f"{counted((~eligible).sum(), 'more unit')} cannot be treated.")
        if not observed[target].all():
            notes.append(
                f"{data.outcome!r} is missing for {(~observed[target]).sum():,} of {target.sum():,} units, "
                "which still count as neighbours."
            )
