"""Times to an event, some of which are censored."""

import dataclasses
from dataclasses import dataclass

from studyrunner.numerics import Array


@dataclass(frozen=True, eq=False)
class FollowUp:
    """How long each unit was followed, and whether its follow-up ended with the event."""

    time: Array  # (n,)
    event: Array  # (n,) booleans
    #: The times at which risk is wanted, in increasing order.
    horizons: tuple[float, ...]
    #: The one by which the sample's `outcome` says whether the event came.
    horizon: float

    def __getitem__(self, units: Array | slice) -> "FollowUp":
        return dataclasses.replace(self, time=self.time[units], event=self.event[units])

    @property
    def outcome(self) -> Array:
        """1 if the event was seen by the horizon, and else 0: (n,)."""
        return 1.0 * (self.event & (self.time <= self.horizon))

    @property
    def censored(self) -> Array:
        """Booleans (n,): who left before the horizon without the event, and so has no known outcome."""
        return ~self.event & (self.time < self.horizon)
