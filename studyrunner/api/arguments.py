"""The arguments of `analyze` as a config."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from studyrunner.plugin.base import option_types
from studyrunner.registry.options import is_text_list
from studyrunner.results.stored.headline_choice import headline_attribute
from studyrunner.results.stored.user_labels import labels_attribute
from studyrunner.settings import AnalysisSettings, DataSettings


def config_key(name: str) -> str:
    """The dotted key for an argument's name. One that is dotted already stays."""
    return f"data.{name}" if name in option_types(DataSettings) else name


def config_value(key: str, value: Any) -> Any:
    """With the short forms that Python allows spelled out: one name for a list, and the values for `alpha`."""
    if key == "alpha" and not isinstance(value, Mapping):
        return {"values": value if value is None or np.iterable(value) else [value]}
    annotation = option_types(DataSettings).get(key.removeprefix("data.")) if key.startswith("data.") else None
    return [value] if annotation and is_text_list(annotation) and isinstance(value, str) else value


def config_of(arguments: Mapping[str, Any]) -> dict[str, Any]:
    config: dict[str, Any] = {"data": {}}
    for name, value in arguments.items():
        if (key := config_key(name)).startswith("data."):
            config["data"][name] = config_value(key, value)
        elif key in option_types(AnalysisSettings):
            config[key] = config_value(key, value)
    return config


def presentation(arguments: Mapping[str, Any]) -> dict[str, str]:
    """The attributes that change no number."""
    title = {} if arguments["title"] is None else {"title": str(arguments["title"])}
    return title | {
        "headline": headline_attribute(arguments["headline"]),
        "labels": labels_attribute(arguments["labels"]),
    }
