"""Several columns of labels as one, whose labels are such as north/7."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from studyrunner.intake.values.variables import Variable, VariableReader
from studyrunner.readers.table import column_of_levels


def joined_label(parts: Iterable[object]) -> str:
    """A part that holds the separator is quoted, so that two combinations never share a label."""
    return "/".join(repr(part) if set(part) & set("/'\"") else part for part in map(str, parts))


def combined(parts: Sequence[Variable]) -> Variable:
    """It is missing wherever one of the parts is."""
    codes = np.column_stack([part.values for part in parts])
    known, values = ~np.isnan(codes).any(axis=1), np.full(len(codes), np.nan)
    combinations, values[known] = np.unique(codes[known], axis=0, return_inverse=True)
    labels = (Variable(codes, part.levels).labels for codes, part in zip(combinations.T, parts, strict=True))
    return Variable(values, np.array([joined_label(label) for label in zip(*labels, strict=True)], dtype=object))


def add_combination(reader: VariableReader, name: str, parts: Sequence[str], named: Sequence[str]) -> None:
    """Give the reader's table the column `name`, which combines the columns `parts`.

    A blank is a value of a part if one of the `named` labels has a word for nothing in its place, as control/NA has.
    """
    named_parts = [label.split("/") for label in named if label.count("/") == len(parts) - 1]
    for position, part in enumerate(parts):
        reader.name_blanks(part, [label[position] for label in named_parts])
    variables = [_without_decimal_zeros(reader.label(part)) for part in parts]
    by_code = combined(variables)
    levels = np.asarray(by_code.levels).tolist()
    codes = np.nan_to_num(by_code.values, nan=-1).astype(int)
    in_words = combined([_in_words(reader, part, variable) for part, variable in zip(parts, variables, strict=True)])
    labels = {code: words for code, words in zip(levels, np.asarray(in_words.levels), strict=True) if code != words}
    reader.table.columns[name] = column_of_levels(name, codes, levels).declaring(labels, ())


def _without_decimal_zeros(variable: Variable) -> Variable:
    """A program writes 1 as 1.0 in a column that has blanks."""
    labels = [re.sub(r"^(-?\d+)[.,]0+$", r"\1", str(label)) for label in np.asarray(variable.levels)]
    return Variable(variable.values, np.array(labels, dtype=object)) if len(set(labels)) == len(labels) else variable


def _in_words(reader: VariableReader, name: str, variable: Variable) -> Variable:
    """With the file's label in place of each code that has one."""
    labels = reader.value_labels(name)
    return Variable(variable.values, np.array([labels.get(str(code), code) for code in np.asarray(variable.levels)]))
