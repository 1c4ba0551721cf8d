"""A study's config as checked, typed objects. Hydra's schema and `analyze` are both built from these."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

from studyrunner import limits
from studyrunner.errors import StudyError, require, unknown
from studyrunner.plugin import (
    Allocation,
    Clustering,
    Design,
    Estimator,
    FAlpha,
    Inference,
    Neighbours,
    Plugin,
    Program,
    Propensity,
    Response,
    Sensitivity,
)
from studyrunner.plugin.base import KINDS, chosen_as, plugin_name
from studyrunner.registry.names import Registry
from studyrunner.registry.options import coerce, to_plain

#: The keys that name files, in the order of their hashes.
FILE_KEYS = ("data.path", "data.outcome_path", "neighbours.path")


@dataclass(frozen=True, kw_only=True)
class DataSettings:
    """The table, and which column is what."""

    path: str | None = None
    source: str | None = None
    outcome: str | None = None
    treatment: str | None = None
    treated: str | None = None
    covariates: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    cluster: str | tuple[str, ...] | None = None
    longitude: str | None = None
    latitude: str | None = None
    x: str | None = None
    y: str | None = None
    where: str | None = None
    eligible: str | None = None
    target: str | None = None
    weight: str | None = None
    subgroups: tuple[str, ...] = ()
    received: str | None = None
    event: str | None = None
    time: str | tuple[str, ...] | None = None
    competing: str | tuple[str, ...] = ()
    horizons: float | tuple[float, ...] = ()
    id: str | tuple[str, ...] | None = None
    outcome_path: str | None = None
    outcome_key: str | None = None
    outcome_id: str | None = None
    missing: Literal["error", "drop", "adjust"] = "error"
    missing_codes: tuple[str, ...] = ()
    sheet: str | None = None
    decimal: Literal["auto", "point", "comma"] = "auto"
    encoding: str | None = None

    def __post_init__(self) -> None:
        require((self.longitude is None) == (self.latitude is None), "Set both data.longitude and data.latitude.")
        require((self.x is None) == (self.y is None), "Set both data.x and data.y.")
        require(
            self.x is None or self.longitude is None,
            "Set data.longitude and data.latitude or data.x and data.y, not both.",
        )
        require(len(self.time_columns) <= 2, "data.time is one column, or a pair: the start of follow-up and its end.")
        require(
            not self.competing_values or (self.time_columns and self.event is not None),
            "data.competing needs data.time, and data.event to name the event that you study.",
        )
        times = self.horizon_times
        require(
            all(earlier < later for earlier, later in itertools.pairwise((0, *times))),
            "data.horizons must be positive times in increasing order. The last is the main outcome's.",
        )
        require(
            len(times) <= limits.HORIZONS,
            f"{len(times):,} horizons are over the limit of {limits.HORIZONS}. List fewer in data.horizons.",
        )

    @property
    def cluster_columns(self) -> tuple[str, ...]:
        return (self.cluster,) if isinstance(self.cluster, str) else self.cluster or ()

    @property
    def id_columns(self) -> tuple[str, ...]:
        return (self.id,) if isinstance(self.id, str) else self.id or ()

    @property
    def time_columns(self) -> tuple[str, ...]:
        return (self.time,) if isinstance(self.time, str) else self.time or ()

    @property
    def competing_values(self) -> tuple[str, ...]:
        return (self.competing,) if isinstance(self.competing, str) else self.competing

    @property
    def horizon_times(self) -> tuple[float, ...]:
        return self.horizons if isinstance(self.horizons, tuple) else (self.horizons,)


@dataclass(frozen=True, kw_only=True)
class AlphaSettings:
    """The values of α: `values`, or else `points` between `quantiles` of observed coverage, plus `include`."""

    values: tuple[float, ...] | None = None
    points: int = 20
    quantiles: tuple[float, float] = (0.2, 0.8)
    include: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        given = [*(self.values or ()), *self.include]
        require(self.values != (), "alpha.values is empty. List some values, or set it to null.")
        require(all(0 <= alpha <= 1 for alpha in given), "alpha is a share treated: every value must be from 0 to 1.")
        require(0 <= self.quantiles[0] <= self.quantiles[1] <= 1, "alpha.quantiles must be increasing, from 0 to 1.")
        require(self.points >= 1, "alpha.points must be at least 1.")
        count = len(self.values) if self.values else self.points + len(self.include)
        require(
            count <= limits.ALPHA_POINTS,
            f"{count:,} values of alpha is over the limit of {limits.ALPHA_POINTS}. Ask for fewer in "
            f"{'alpha.values' if self.values else 'alpha.points'}.",
        )


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What an analysis and a simulation both have."""

    data: DataSettings
    clustering: Clustering
    neighbours: Neighbours
    propensity: Propensity
    allocation: Allocation
    f_alpha: FAlpha
    program: Program
    response: Response
    estimator: Estimator
    inference: Inference
    sensitivity: Sensitivity
    alpha: AlphaSettings
    seed: int = 0
    cluster_weights: Literal["equal", "size"] = "equal"

    def __post_init__(self) -> None:
        require(self.seed >= 0, "seed must not be negative.")
        is_timed = bool(self.data.time_columns or self.data.horizon_times)
        if is_timed:
            object.__setattr__(self, "response", self.response.for_censoring())
        if self.response.models_censoring != is_timed:
            response = chosen_as(self.response)
            raise StudyError(
                f"{response} does not model censoring, so it cannot be used with data.time. Use response=censoring."
                if is_timed
                else f"{response} needs data.time and data.horizons."
            )


@dataclass(frozen=True, kw_only=True)
class AnalysisSettings(Settings):
    """One analysis. `ratios` stores ratio contrasts too; None does so for a binary outcome.

    `permutations` is how many times a trial's arms are drawn again for its randomisation tests.
    """

    ratios: bool | None = None
    permutations: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            0 <= self.permutations <= limits.PERMUTATIONS, f"permutations must be from 0 to {limits.PERMUTATIONS:,}."
        )


@dataclass(frozen=True, kw_only=True)
class Method:
    """One method that a simulation compares. What it leaves out comes from the study."""

    propensity: Propensity | None = None
    true_propensity: bool = False
    response: Response | None = None
    estimator: Estimator | None = None
    inference: Inference | None = None

    def __post_init__(self) -> None:
        require(
            not (self.true_propensity and self.propensity), "A method takes propensity or true_propensity, not both."
        )


@dataclass(frozen=True, kw_only=True)
class AttritionSettings:
    """How a simulation loses outcomes: a share `rate` of them, with slopes in the log odds of being lost."""

    rate: float = 0.0
    own: float = 0.0
    share: float = 0.0
    covariates: dict[str, float] | None = None

    def __post_init__(self) -> None:
        require(0 <= self.rate < 1, "attrition.rate is the share of outcomes lost: at least 0, and under 1.")
        require(
            self.rate or not (self.own or self.share or self.covariates),
            "The other attrition keys say whose outcomes are lost, but with a rate of 0 none is. Set attrition.rate "
            "too.",
        )


@dataclass(frozen=True, kw_only=True)
class SolveSettings:
    """Find the value of `key` at which `effect` has that `power`, to within a Monte Carlo `error` in the power."""

    key: str
    power: float = 0.8
    error: float = 0.008
    effect: str | dict[str, Any] | None = None  # as `headline` takes it

    def __post_init__(self) -> None:
        require(0.2 <= self.power <= 0.99, "solve.power is a share from 0.2 to 0.99, such as 0.8.")
        require(0.002 <= self.error <= 0.1, "solve.error is the power's Monte Carlo error, from 0.002 to 0.1.")


@dataclass(frozen=True, kw_only=True)
class SimulationSettings(Settings):
    """One simulation study."""

    design: Design
    attrition: AttritionSettings = AttritionSettings()
    replicates: int = 200
    methods: dict[str, Method] | None = None
    solve: SolveSettings | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(2 <= self.replicates <= limits.REPLICATES, f"replicates must be from 2 to {limits.REPLICATES:,}.")
        if self.solve is not None:
            self._check_solved_key(self.solve.key)

    def _check_solved_key(self, key: str) -> None:
        sizes = dict(_numbers(to_plain(self.design), "design"))
        if key not in sizes:
            raise unknown(f"number of {chosen_as(self.design)} for solve.key:", key, sizes)

    @property
    def named_methods(self) -> dict[str, Method]:
        """Without `methods`, the study's own is the only one."""
        plugins = [self.estimator] if self.estimator.has_own_intervals else [self.estimator, self.inference]
        only = "+".join(plugin_name(type(plugin)) for plugin in plugins)
        return self.methods or {only: Method()}


#: The plugin of each kind that a config from before that kind existed gets.
_LATER_KINDS = {"response": "logit", "sensitivity": "none", "program": "none", "neighbours": "cluster"}

S = TypeVar("S", bound=Settings)


def build_settings(cls: type[S], config: Mapping[str, Any], registry: Registry) -> S:
    """Check a plain config. Plugins come from the registry alone: no name in a config is ever imported."""
    return coerce(cls, _LATER_KINDS | dict(config), "", registry.find)


def _numbers(plain: Any, key: str) -> Iterator[tuple[str, Any]]:
    """Each number in some options by its dotted key. A smallest and a largest size count as one."""
    is_range = isinstance(plain, list) and [type(item) for item in plain] == [int, int]
    if is_range or type(plain) in (int, float):
        yield key, plain
    for name, item in plain.items() if isinstance(plain, dict) else ():
        yield from _numbers(item, f"{key}.{name}")


def _step(config: Any, key: str) -> tuple[Any, str]:
    """The name or position in a config with which a dotted key starts, and the rest. A name may itself have dots."""
    if isinstance(config, list | tuple):
        first, _, rest = key.partition(".")
        return int(first) if first.isdigit() else None, rest
    names = [name for name in config if f"{key}.".startswith(f"{name}.")] if isinstance(config, Mapping) else []
    first = max(names, key=len, default=key.partition(".")[0])
    return first, key[len(first) + 1 :]


def value_at(config: Any, key: str) -> Any:
    """The value at a dotted key, a plugin's name for a plugin, and None where there is none."""
    rest = key
    while rest and isinstance(config, dict | list):
        first, rest = _step(config, rest)
        config = config.get(first) if isinstance(config, dict) else dict(enumerate(config)).get(first)
    return None if rest else config["name"] if key in KINDS and config else config


def files_in(config: Mapping[str, Any]) -> dict[str, str]:
    """The paths of the tables that a plain config has, by their keys."""
    return {key: path for key in FILE_KEYS if (path := value_at(config, key))}


def with_values(config: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """A config with other values at some dotted keys."""
    changed = dict(config)
    for key, value in values.items():
        changed = _with_value(changed, key, value)
    return changed


def _with_value(config: Any, key: str, value: Any) -> Any:
    if not key:
        return value
    first, rest = _step(config, key)
    if isinstance(config, list | tuple):
        return type(config)(_with_value(item, rest, value) if k == first else item for k, item in enumerate(config))
    if isinstance(config, Plugin | Method):
        return replace(config, **{first: _with_value(getattr(config, first), rest, value)})
    parts = {"name": config} if isinstance(config, str) else config  # a plugin may be given by its name alone
    return {**parts, first: _with_value(parts.get(first), rest, value)}
