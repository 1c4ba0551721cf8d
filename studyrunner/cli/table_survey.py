"""A data file, read with whatever roles `init` has been given so far."""

import functools

import numpy as np

from studyrunner.errors import require
from studyrunner.intake.expressions.computed import Computed, columns_behind, computable_texts, read_computing
from studyrunner.intake.expressions.conditions import Condition
from studyrunner.intake.hints.designs import Clustered, Pattern
from studyrunner.intake.hints.survey import MOST_ARMS, describe_columns
from studyrunner.intake.hints.trials import Hint
from studyrunner.intake.links.reading import read_links
from studyrunner.intake.links.source import link_source
from studyrunner.intake.roles.membership import read_clusters, read_treatment
from studyrunner.intake.values.missing_codes import without_missing_codes
from studyrunner.intake.values.variables import VariableReader
from studyrunner.plugin import Neighbours, Network
from studyrunner.readers.files import read_table
from studyrunner.readers.headers import AndTheRest
from studyrunner.settings import DataSettings


class Survey:
    def __init__(self, data: DataSettings) -> None:
        self.data = data
        self.clusters = data.cluster_columns
        self._where, self._eligible = (
            None if text is None else Condition(text, f"data.{key}")
            for key, text in (("where", data.where), ("eligible", data.eligible))
        )
        named = [*self.clusters, *data.covariates, *data.id_columns]
        named += [name for condition in (self._where, self._eligible) if condition for name in condition.columns]
        texts = computable_texts(data)

        def wanted(computed: Computed) -> AndTheRest:
            roles = [name for key, text in texts.items() for name in columns_behind(key, text, computed)]
            return AndTheRest(dict.fromkeys([*roles, *named]))

        table, computed = read_computing(functools.partial(read_table, data), texts, wanted)
        self._rule = rule if isinstance(rule := computed.get("treatment"), Condition) else None
        #: The columns that the outcome is made from.
        self.outcomes = columns_behind("outcome", texts["outcome"], computed) if "outcome" in texts else []
        require(len(table.rows) and table.columns, "The table has a header and no rows.")
        self._table = without_missing_codes(table, data.missing_codes)
        self.reader = VariableReader(self._table, data.decimal, list(table.columns))
        self._selected = np.arange(len(table.rows))
        if self._where is not None:
            chosen = self._where.decided(self.reader)
            self.reader, self._selected = self.reader.take(chosen), np.flatnonzero(chosen)
        self.columns = describe_columns(self.reader)
        self._cluster = read_clusters(self.reader, self.clusters)

    @property
    def treatment_column(self) -> str | None:
        return self.data.treatment if self._rule is None else None

    @property
    def treatment_columns(self) -> list[str]:
        """Those that its condition uses, if it is one."""
        return [] if self._rule is None else self._rule.columns

    def network(self, neighbours: Neighbours) -> Network:
        """How the links were read goes into the table's notes."""
        source = link_source(neighbours.edge_columns, neighbours.edge_condition, self.data)
        assert source is not None
        read = functools.partial(read_table, self.data)
        return read_links(source, self.data, read, self._table, self._selected, self._selected)[0]

    def share_crossing(self, network: Network) -> float | None:
        return None if self._cluster is None else network.share_crossing(self._cluster.values)

    def arms(self) -> Hint | None:
        """If there is no treatment, or one with several values: the trial that a column of arms would make."""
        given = [column for column in self.columns if column.name == self.data.treatment]
        has_several = any(2 < len(column.values) <= MOST_ARMS for column in given) and self.data.treated is None
        if self._cluster is None or self._cluster.missing.all() or not (self.data.treatment is None or has_several):
            return None
        others = [column for column in self.columns if column.name not in (*self.outcomes, *self.clusters)]
        return Clustered(self._cluster.values, others).arms_hint(self.data.treatment)

    def pattern(self) -> Pattern | None:
        data = self.data
        if data.treatment is None or self._cluster is None:
            return None
        treatment = read_treatment(self.reader, data, self._rule)[0].values
        if self._eligible is not None:
            treatment = np.where(self._eligible.decided(self.reader), treatment, np.nan)
        require(
            np.isfinite(treatment + self._cluster.values).any(),
            "No row has both a treatment and a cluster. Check that data.treatment and data.cluster name columns that "
            "are filled in.",
        )
        used = {*self.outcomes, data.treatment, *self.clusters}
        return Pattern(treatment, self._cluster.values, [column for column in self.columns if column.name not in used])

    def gaps(self) -> list[str]:
        data = self.data
        roles = {*self.outcomes, data.treatment, *self.clusters, *data.covariates}
        return [
            f"{column.name} in {column.missing:,} rows"
            for column in self.columns
            if column.name in roles and column.missing
        ]
