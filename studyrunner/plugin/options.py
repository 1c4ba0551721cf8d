"""The types of options that refer to the data."""

import re
from enum import Enum
from typing import Annotated


class Role(Enum):
    """What a text option refers to in the data."""

    NUMBER = "number"
    BINARY = "binary"
    LABEL = "label"
    FORMULA = "formula"


#: Options that name a column. Intake reads and checks it, and it arrives in `sample.columns[name]`.
NumberColumn = Annotated[str, Role.NUMBER]
BinaryColumn = Annotated[str, Role.BINARY]
LabelColumn = Annotated[str, Role.LABEL]
#: An option that holds a model formula. Its columns arrive in `sample.design(formula)`.
Formula = Annotated[str, Role.FORMULA]
#: An option that names a file, which is then found, hashed and recorded as the data are. The plugin reads it itself.
NAMES_A_FILE = "file"
InputFile = Annotated[str, NAMES_A_FILE]


def column_code(name: str) -> str:
    """A column's name as a condition or a formula spells it.

    Args:
        name: The name in the table.

    Example:
        >>> from studyrunner.plugin import column_code
        >>> column_code("age"), column_code("age at entry")
        ('age', '`age at entry`')
    """
    return name if re.fullmatch(r"(?!(and|or|not|in)$)[^\W\d][\w.]*", name) else f"`{name}`"
