"""The variables of a run's dataset that describe its network and its exposure levels."""

import numpy as np

from studyrunner.analysis.pipeline import Analysis
from studyrunner.numerics import Array
from studyrunner.plugin import Sample
from studyrunner.results.variables.labels import Variables, variable

#: The links that are kept for a drawing are those among so many units.
_DRAWN_UNITS, _DRAWN_LINKS = 600, 6_000


def network_variables(analysis: Analysis) -> Variables:
    sample = analysis.partition.sample
    if sample.network is None and analysis.findings.exposure is None:
        return {}
    network = sample.links
    order = np.argsort(analysis.partition.of_unit, kind="stable")  # each sorted unit's place in the table's order
    in_rows = np.argsort(order)
    counts = {
        "unit_neighbours": (network.degrees, "neighbours"),
        "unit_eligible_neighbours": (sample.eligible_others, "neighbours that can be treated"),
        "unit_treated_neighbours": (network.sum(sample.treatment), "neighbours that were treated"),
    }
    variables = {
        name: variable("unit", values[in_rows].astype(np.int32), words) for name, (values, words) in counts.items()
    }
    if not network.stand_ins:
        drawn = _part_to_draw(sample)
        ends = np.column_stack(network.matrix[drawn][:, drawn].nonzero())
        variables["drawn_unit"] = variable(
            "drawn", order[drawn].astype(np.int32), "position along unit of each unit that is drawn"
        )
        variables["drawn_link"] = variable(
            "link end", ends.astype(np.int32), "positions along drawn of a unit and its neighbour"
        )
        if not sample.is_unclustered:
            crossing = network.share_crossing(sample.clusters.of_unit)
            variables["crossing_share"] = variable("", crossing, "share of the links that join two clusters")
    return variables | _exposures(analysis)


def _part_to_draw(sample: Sample) -> Array:
    """The positions of all units, or of some that lie together: on the map, or else along the links."""
    size, links = sample.clusters.n_units, sample.links.matrix
    if size <= _DRAWN_UNITS:
        order = np.arange(size)
    elif sample.coordinates is not None:
        points = sample.coordinates.points
        order = np.argsort(np.sum((points - np.median(points, axis=0)) ** 2, axis=1), kind="stable")[:_DRAWN_UNITS]
    else:
        order = _along_the_links(sample)
    kept = np.cumsum(np.minimum(np.diff(links.indptr)[order], len(order))) <= _DRAWN_LINKS
    return order[: max(2, np.count_nonzero(kept))]


def _along_the_links(sample: Sample) -> Array:
    """Whole clusters if there are any, and else outward from the first unit."""
    if not sample.is_unclustered:
        return np.arange(max(sample.clusters.starts[sample.clusters.starts <= _DRAWN_UNITS].max(), _DRAWN_UNITS // 2))
    found: dict[int, None] = {}
    links = sample.links.matrix
    for start in range(links.shape[0]):
        queue = [start]
        for unit in queue:
            if len(found) == _DRAWN_UNITS:
                return np.array(list(found))
            if unit not in found:
                found[unit] = None
                queue += links.indices[links.indptr[unit] : links.indptr[unit + 1]][:_DRAWN_UNITS].tolist()
    return np.array(list(found))


def _exposures(analysis: Analysis) -> Variables:
    if (found := analysis.findings.exposure) is None:
        return {}
    return {
        "exposure_units": variable("treatment exposure", found.units, "units with an outcome that were in the level"),
        "exposure_left_out": variable("", found.left_out, "units of the target that could not be in every level"),
    }
