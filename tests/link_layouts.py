"""One network, and the many ways in which people save one."""

from dataclasses import dataclass
from pathlib import Path

import networkx
import numpy as np
import pandas as pd
import pyreadstat

from support import analyze, trial

ID_STYLES = {
    "from 1": lambda k: k + 1,
    "from 0": lambda k: k,
    "with gaps": lambda k: 3 * k + 7,
    "long": lambda k: 11_110_057 + 13 * k,
    "text": lambda k: np.char.add("HH-", np.char.zfill((k + 1).astype(str), 3)),
}


@dataclass
class Village:
    """Units in villages of 12. Each names one to three others of its village."""

    units: pd.DataFrame
    source: np.ndarray  # positions among the units
    target: np.ndarray

    @classmethod
    def drawn(cls, seed=0, ids="from 1", n_villages=10):
        rng, units = np.random.default_rng(seed), trial(n_villages, sizes=(12, 12), seed=seed)
        units["id"] = ID_STYLES[ids](np.arange(len(units)))
        source = np.repeat(np.arange(len(units)), sizes := rng.choice([1, 2, 3], len(units), p=[0.1, 0.2, 0.7]))
        steps = np.concatenate([rng.choice(np.arange(1, 12), size, replace=False) for size in sizes])
        return cls(units, source, source - source % 12 + (source + steps) % 12)

    def long(self, names=("source", "target")):
        ids = self.units.id.to_numpy()
        return pd.DataFrame(dict(zip(names, (ids[self.source], ids[self.target]), strict=True)))

    def wide(self, own="id", friend="friend{}"):
        long = self.long().astype(object)
        table = long.assign(k=long.groupby("source").cumcount() + 1).pivot(index="source", columns="k", values="target")
        table = table.reindex(self.units.id).rename(columns=friend.format).rename_axis(index=own, columns=None)
        return table.reset_index()

    def matrix(self):
        cells = np.zeros((len(self.units),) * 2, dtype=int)
        cells[self.source, self.target] = 1
        return pd.DataFrame(cells, index=self.units.id.tolist(), columns=self.units.id.tolist())

    def every_pair(self, name="link"):
        pairs = self.matrix().stack().rename_axis(["source", "target"]).reset_index(name=name)
        row, column = np.divmod(np.arange(len(pairs)), len(self.units))
        return pairs[(row // 12 == column // 12) & (row != column)].reset_index(drop=True)

    def graph(self):
        return networkx.DiGraph(self.long().astype(object).to_numpy().tolist())

    def analysed(self, links, units=None, roles=(), **options):
        neighbours = {"name": "edges", "directed": True} | options
        methods = {"propensity": "logit", "allocation": "bernoulli", "neighbours": neighbours, "edge_table": links}
        return analyze(self.units if units is None else units, **{"id": "id"} | methods | dict(roles))

    def is_read_in(self, results):
        """Whether every unit has its own number of neighbours, and of treated ones."""
        size, treated = len(self.units), self.units.A.to_numpy()
        return np.array_equal(results.unit_neighbours, np.bincount(self.source, minlength=size)) and np.array_equal(
            results.unit_treated_neighbours, np.bincount(self.source, treated[self.target], size)
        )


def write_table(frame, name, row_names=True, header=True, sep=" "):
    """As R's write.table does: text in quotes, and no header above the row names."""

    def cell(value):
        return "NA" if pd.isna(value) else f'"{value}"' if isinstance(value, str) else str(value)

    rows = [[f'"{k}"'] * row_names + [*map(cell, row)] for k, row in enumerate(frame.astype(object).to_numpy(), 1)]
    Path(name).write_text("\n".join(map(sep.join, [[f'"{name}"' for name in frame.columns]] * header + rows)))


def _typed(frame):
    """With a type for each column, as a statistical package needs."""
    frame = frame.infer_objects()
    return frame.apply(lambda cells: cells if cells.dtype.kind in "if" else cells.fillna("").astype(str))


#: By the name of its file, how each format is written.
FORMATS = {
    "plain.csv": lambda frame, name: frame.to_csv(name, index=False),
    "indexed.csv": lambda frame, name: frame.to_csv(name),
    "from_1.csv": lambda frame, name: frame.set_axis(range(1, len(frame) + 1)).to_csv(name),
    "semicolons.csv": lambda frame, name: _typed(frame).to_csv(name, index=False, sep=";", decimal=","),
    "titled.tsv": lambda frame, name: Path(name).write_text("Survey of 2021\n\n" + frame.to_csv(index=False, sep="\t")),
    "r.txt": write_table,
    "r_commas.csv": lambda frame, name: write_table(frame, name, sep=","),
    "sheet.xlsx": lambda frame, name: frame.to_excel(name, index=False, startrow=1, startcol=1),
    "stata.dta": lambda frame, name: pyreadstat.write_dta(_typed(frame), name),
    "arrow.parquet": lambda frame, name: _typed(frame).to_parquet(name),
}
HEADERLESS = {
    "bare.csv": lambda frame, name: frame.to_csv(name, index=False, header=False),
    "bare.txt": lambda frame, name: write_table(frame, name, row_names=False, header=False),
    "commented.txt": lambda frame, name: Path(name).write_text(
        "# A directed graph\n# Nodes: 120 Edges: 7\n" + frame.to_csv(index=False, header=False, sep="\t")
    ),
    "bare.xlsx": lambda frame, name: frame.to_excel(name, index=False, header=False),
}
