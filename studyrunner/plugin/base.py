"""What every plugin has."""

import dataclasses
import functools
import inspect
from abc import ABC
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, get_type_hints

from studyrunner.errors import Refusal
from studyrunner.plugin.data.sample import Sample
from studyrunner.plugin.demands import Demands, Feature
from studyrunner.plugin.description import Description

KINDS = (
    "clustering",
    "neighbours",
    "propensity",
    "allocation",
    "f_alpha",
    "program",
    "response",
    "estimator",
    "inference",
    "sensitivity",
    "design",
)


@dataclasses.dataclass(frozen=True)
class Plugin(ABC):
    """A method, as a frozen dataclass whose fields are its options. Subclass one of its kinds, and `register` that.

    The first line of your docstring is the method's purpose, which `studyrunner plugins` and the report quote.

    An option may be a bool, int, float, str, Literal, a tuple or dict of those, another plugin, or a union with None.
    One without a default is required. Check their values in `__post_init__`, with `require`. Options of these types
    refer to the study's inputs:

    - `NumberColumn`, `BinaryColumn` and `LabelColumn` name a column, which arrives checked in `sample.columns[name]`.
    - `Formula` holds a model formula, whose terms are `sample.design(formula)`.
    - `InputFile` names a file that you read yourself, and arrives as a full path. The file is hashed with the data, so
      that a change to it runs the study again and `studyrunner reproduce` notices.

    Raise `StudyError` for bad input, and call `warn` for a doubt that belongs in the results. Take randomness only from
    the `rng` or `seed` that you are given. Every kind may override `unsupported`, `description`, `fitted_description`
    and `example_sample`.

    Attributes:
        kind: The key that chooses it in a config, such as "estimator". Its base class sets this.
        name: The name that `register` gave it.
        example: Options for `studyrunner plugins check` to use, where the defaults are not enough.
        earlier: For each option that was added with a default that changes results, the value that gives the old
            results. `studyrunner reproduce` uses it for records that lack the option.
    """

    kind: ClassVar[str]
    name: ClassVar[str]
    example: ClassVar[dict[str, Any]] = {}
    earlier: ClassVar[dict[str, Any]] = {}

    def unsupported(self, study: Demands) -> str | None:
        """Why it cannot take this study, as a sentence, or None if it can. The study is then refused by name.

        It may be asked several times, each time about some of the study's features. List those that you handle, as in
        `return study.beyond("targets")`, so that any feature of a later version is refused too. By default a plugin
        handles the features whose flag it sets, such as `handles_targets = True`, and no others.
        """
        for feature, words in study.features.items():
            if not hasattr(self, flag := f"handles_{feature}"):
                return f"It does not handle {words}."
            if not getattr(self, flag):
                return f"{chosen_as(self)} does not declare {flag}, so it cannot be used with {words}."
        return None

    @property
    def cross_fits(self) -> int:
        """How many random splits of the clusters into folds it wants. The analysis is run for each, and pooled."""
        return 0

    def description(self) -> Description | None:
        """Its part of a report's methods section. By default that quotes the docstring's first line."""
        return None

    def fitted_description(self, model: Any) -> Description | None:
        """`description`, given the model that an estimator or a response fitted for the main results.

        A propensity is given its summary, and a sensitivity the `Choices`. An allocation, an inference method and
        the neighbours are given the sample.
        """
        return None

    def example_sample(self, sample: Sample) -> Sample:
        """The checks' made-up sample, changed where the method needs data of a special kind."""
        return sample


def plugin_name(cls: type[Plugin]) -> str:
    """The registered name, or the class's own for a plugin that is only passed as an instance."""
    return str(vars(cls).get("name", cls.__name__))


def chosen_as(plugin: Plugin) -> str:
    """As a user chooses it, such as "estimator=hajek"."""
    return f"{plugin.kind}={plugin_name(type(plugin))}"


def require_support(plugin: Plugin, sample: Sample, features: Mapping[Feature, str], advice: str = "") -> None:
    """Refuse the study by the plugin's name, unless it takes this sample with these features."""
    if reason := plugin.unsupported(Demands(sample, features)):
        lead = "" if chosen_as(plugin) in reason else f"{chosen_as(plugin)} cannot be used with this study. "
        raise Refusal(f"{lead}{reason} {advice}".strip())


def handles(plugin: Plugin, sample: Sample, feature: Feature) -> bool:
    """For a feature that the study can do without."""
    return not plugin.unsupported(Demands(sample, {feature: feature}))


def inherits_option(plugin: Plugin, base: type[Plugin], name: str) -> bool:
    """False for a plugin that had an option of its own by that name before its kind gained one."""
    return plugin.__dataclass_fields__[name] is base.__dataclass_fields__[name]


def purpose(cls: type[Plugin]) -> str:
    """The first line of the docstring."""
    return (inspect.getdoc(cls) or "").partition("\n")[0]


def own_description(plugin: Plugin, model: Any = None) -> Description | None:
    """Of its fitted `model` if it can, and never one that it only inherits from another method."""
    fitted = None if model is None else _uninherited(plugin, "fitted_description", model)
    return fitted or _uninherited(plugin, "description")


def _uninherited(plugin: Plugin, method: str, *arguments: Any) -> Description | None:
    author = next(cls for cls in type(plugin).__mro__ if method in vars(cls))
    if (author is not type(plugin) and "name" in vars(author)) or not callable(getattr(plugin, method)):
        return None
    found = getattr(plugin, method)(*arguments)
    return found if isinstance(found, Description) else None


def plugins_within(value: Any) -> Iterator[Plugin]:
    """Every plugin in a tree of options, those nested in other plugins included."""
    if isinstance(value, Plugin):
        yield value
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            if not (item is None or isinstance(item, str | int | float)):
                yield from plugins_within(item)


def _option_types(cls: type) -> dict[str, Any]:
    hints = get_type_hints(cls, include_extras=True)
    return {field.name: hints[field.name] for field in dataclasses.fields(cls) if field.init}


#: The annotation of each option of a dataclass.
option_types: Callable[[type], dict[str, Any]] = functools.cache(_option_types)
