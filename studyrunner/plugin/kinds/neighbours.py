"""The neighbours interface."""

from abc import abstractmethod
from dataclasses import dataclass
from itertools import pairwise

from studyrunner.errors import require
from studyrunner.plugin.base import Plugin
from studyrunner.plugin.data.network import EdgeColumns, Network
from studyrunner.plugin.data.sample import Units


@dataclass(frozen=True, kw_only=True)
class Neighbours(Plugin):
    """Says whose treatments can affect each unit.

    Define `network`, and build its answer with `Network.of_links`. Links may have weights and several terms; see
    `Network`. They must not depend on treatments, on outcomes or on the order of the rows, which `studyrunner plugins
    check` tests.

    To have a table of links read, checked and matched to `data.id`, define `edge_columns`, and `edge_condition` to
    choose its rows. To read a file of another kind yourself, give the option that names it the type `InputFile`.
    Define `exposure_is_share` if an estimator's slopes are to be for the share of neighbours treated.

    Attributes:
        levels: An option of every neighbours plugin: the numbers of treated neighbours at which exposure levels start.
            [0, 1] is none and some.
    """

    kind = "neighbours"
    levels: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        require(
            all(low < high for low, high in pairwise((-1, *self.levels))),
            "levels must be increasing numbers of treated neighbours, from 0 up, such as [0,1,3].",
        )

    @property
    def edge_columns(self) -> EdgeColumns | None:
        """A table of links to read with the data. It arrives as `units.edges`."""
        return None

    @property
    def edge_condition(self) -> str | None:
        """A condition that says which rows of that table are links."""
        return None

    @property
    def exposure_is_share(self) -> bool:
        """Whether slopes are to be for the share of a unit's neighbours that are treated, and not for their number."""
        return False

    @abstractmethod
    def network(self, units: Units) -> Network | None:
        """The units' links, or None if each one's neighbours are the rest of its cluster.

        `units.cluster_labels` numbers the clusters that the clustering formed, from 0.
        """
