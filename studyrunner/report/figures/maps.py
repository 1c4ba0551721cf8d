"""Drawing units where they are."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from studyrunner.errors import require
from studyrunner.numerics import Array
from studyrunner.report.figures.canvas import GREY, colour, legend, panel
from studyrunner.report.figures.curves import GROUPS
from studyrunner.report.figures.fonts import without_tex

_MOST_MAPPED = 20_000


def draw_units(figure: Figure, axes: Axes, points: Array, treated: Array) -> None:
    """Points (n, 2), coloured by their treatment."""
    size = float(np.clip(4000 / len(points), 1, 14))
    for treatment, group in enumerate(GROUPS):
        x, y = points[treated == treatment].T
        axes.scatter(x, y, s=size, color=colour(treatment), linewidths=0, label=group)
    legend(figure, markerscale=5 / np.sqrt(size))


def keep_shape(axes: Axes, results: xr.Dataset, points: Array) -> None:
    """Give a distance the same length in either direction."""
    _, latitude = points.T
    in_degrees = "longitude" in results["axis"]
    axes.set_aspect(1 / max(np.cos(np.radians(latitude.mean())), 0.1) if in_degrees else 1, "datalim")


@without_tex
def cluster_map(results: xr.Dataset) -> Figure:
    """Where the units are, each joined to the middle of its cluster.

    Args:
        results: The results of one run.

    Example:
        After `studyrunner run study=demo output=demo`:

        >>> from studyrunner import figures, load
        >>> figure = figures.cluster_map(load("demo"))
    """
    require("unit_location" in results, "These results have no coordinates to map.")
    place = results["unit_location"].to_numpy()
    _, cluster = np.unique(results["cluster_of_unit"].to_numpy(), return_inverse=True)
    middle = np.column_stack([np.bincount(cluster, axis) / np.bincount(cluster) for axis in place.T])
    every = -(-len(place) // _MOST_MAPPED)
    title = f"The {len(middle):,} clusters" + (f" (one unit in {every} shown)" if every > 1 else "")
    figure, axes = panel(title, *results["axis"].values.tolist())
    place, cluster, treated = place[::every], cluster[::every], results["unit_treatment"].to_numpy()[::every]
    spokes = np.stack([place, middle[cluster]], axis=1)
    axes.add_collection(LineCollection(list(spokes), colors=GREY, linewidths=0.4, zorder=1))
    draw_units(figure, axes, place, treated)
    keep_shape(axes, results, place)
    return figure
