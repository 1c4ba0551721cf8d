"""The user's own keys under `vars`, which other keys use as ${vars.NAME}."""

import re
from collections.abc import Mapping
from typing import Any

from studyrunner.errors import unknown

PREFIX = "vars."
REFERENCE = re.compile(r"\$\{vars\.(\w+)\}")


def with_variables(value: Any, variables: Mapping[str, Any]) -> Any:
    """Plain data with the references filled in. Hydra fills those in numbers and paths, and leaves text alone."""
    if isinstance(value, dict):
        return {key: with_variables(item, variables) for key, item in value.items()}
    if isinstance(value, list):
        return [with_variables(item, variables) for item in value]

    def filled(reference: re.Match[str]) -> str:
        if reference[1] not in variables:
            raise unknown("key", PREFIX + reference[1], [PREFIX + name for name in variables])
        return str(variables[reference[1]])

    return REFERENCE.sub(filled, value) if isinstance(value, str) and variables else value
