import dataclasses

import numpy as np

from studyrunner.plugin import Description, EdgeColumns, Neighbours, Network, Sample, Units, register


@register("edges")
class Edges(Neighbours):
    """A table of links between the units' data.id: each row gives a `source` one or several `target` neighbours.

    By default those are found from the headers and the values. It may also be a matrix or a graph.
    `where` is a condition that says which rows are links, such as `distance <= 5`.
    If `directed`, a source is affected by its targets and not the reverse.
    None takes the links to be directed if some, but not all, are listed both ways.
    """

    path: str | None = None
    source: str | None = None
    target: str | tuple[str, ...] | None = None
    directed: bool | None = None
    where: str | None = None

    @property
    def edge_columns(self) -> EdgeColumns:
        targets = (self.target,) if isinstance(self.target, str) else self.target
        return EdgeColumns(self.path, self.source, targets or None, self.directed)

    @property
    def edge_condition(self) -> str | None:
        return self.where

    def network(self, units: Units) -> Network | None:
        return units.edges

    def example_sample(self, sample: Sample) -> Sample:
        order = np.argsort(sample.outcome)
        return dataclasses.replace(sample, edges=Network.of_links(len(order), order[1:], order[:-1]))

    def description(self) -> Description:
        return Description("A unit's neighbours were those to which a table of links tied it.")
