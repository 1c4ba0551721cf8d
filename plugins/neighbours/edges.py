import dataclasses

import numpy as np

from studyrunner.plugin import (
    Description,
    EdgeColumns,
    LinkList,
    Network,
    NumberColumn,
    Sample,
    Units,
    register,
    require,
)

from ._exposure import WithDistances, sizes_of


@register("edges")
class Edges(WithDistances):
    """A table of links between the units' data.id: each row gives a `source` one or several `target` neighbours.

    By default those are found from the headers and the values. It may also be a matrix or a graph.
    `where` is a condition that says which rows are links, such as `distance <= 5`.
    If `directed`, a source is affected by its targets and not the reverse.
    None takes the links to be directed if some, but not all, are listed both ways.

    The other options shape the exposure for estimator=additive. `weight`, `length` and `by` are columns of the links:
    their strengths, their distances and their kinds. `size` is a column of the units, by which each counts as a
    neighbour. A link weakens by a factor of e over each `decay` of its length. Each of the `rings` and each kind gets a
    slope. `other_clusters` keeps only links between clusters. With `share`, the exposure is a share and not a sum.
    """

    path: str | None = None
    source: str | None = None
    target: str | tuple[str, ...] | None = None
    directed: bool | None = None
    where: str | None = None
    weight: str | None = None
    length: str | None = None
    by: str | None = None
    size: NumberColumn | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.length is None or self.uses_lengths,
            "length is for rings or decay, and neither is set, so it would change nothing. To let effects vary with a "
            "link's length, set one of those. To keep only short links, use neighbours.where.",
        )

    @property
    def edge_columns(self) -> EdgeColumns:
        targets = (self.target,) if isinstance(self.target, str) else self.target
        return EdgeColumns(self.path, self.source, targets or None, self.directed, self.weight, self.length, self.by)

    @property
    def edge_condition(self) -> str | None:
        return self.where

    def network(self, units: Units) -> Network | None:
        if units.edges is None or not (units.edges.listed or self.uses_lengths or self.other_clusters or self.size):
            return units.edges
        links = units.edges.listed or LinkList(*units.edges.ends)
        if self.size is not None:
            strength = 1 if links.weight is None else links.weight
            links = links._replace(weight=strength * sizes_of(units, self.size)[links.neighbour])
        return self.network_of(units, links)

    def example_sample(self, sample: Sample) -> Sample:
        order = np.argsort(sample.outcome)
        return dataclasses.replace(sample, edges=Network.of_links(len(order), order[1:], order[:-1]))

    def description(self) -> Description:
        weights = [f"its {self.weight}"] * bool(self.weight) + [f"the neighbour's {self.size}"] * bool(self.size)
        exposure = self.exposure_in_words(weights, self.by)
        return Description(f"A unit's neighbours were those to which a table of links tied it.{exposure}")
