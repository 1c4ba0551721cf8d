"""Times to an event, some of which are censored."""

import dataclasses
from dataclasses import dataclass

from studyrunner.numerics import Array


@dataclass(frozen=True, eq=False)
class FollowUp:
    """How long each unit was followed, and whether its follow-up ended with the event.

    Attributes:
        time: (n,)
        event: Booleans, (n,).
        horizons: The times at which risk is wanted, in increasing order.
        horizon: The one by which the sample's `outcome` says whether the event came.
        competing: Booleans (n,) for those whose follow-up ended with another event that rules this one out, or None.
    """

    time: Array
    event: Array
    horizons: tuple[float, ...]
    horizon: float
    competing: Array | None = None

    def __getitem__(self, units: Array | slice) -> "FollowUp":
        competing = None if self.competing is None else self.competing[units]
        return dataclasses.replace(self, time=self.time[units], event=self.event[units], competing=competing)

    @property
    def settled(self) -> Array:
        """Booleans (n,): whose outcome at any horizon is known from `time` on, by the event or a competing one."""
        return self.event if self.competing is None else self.event | self.competing

    @property
    def outcome(self) -> Array:
        """1 if the event was seen by the horizon, and else 0: (n,)."""
        return 1.0 * (self.event & (self.time <= self.horizon))

    @property
    def censored(self) -> Array:
        """Booleans (n,): who left before the horizon without the event, and so has no known outcome."""
        return ~self.settled & (self.time < self.horizon)
