"""Model formulas. The user's text is never evaluated: it is rebuilt from a fixed set of tokens first."""

import ast
import functools
import math
import re
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from studyrunner import limits
from studyrunner.errors import StudyError, require, unknown
from studyrunner.intake.expressions.cluster_terms import BY_CLUSTER, Surroundings
from studyrunner.intake.expressions.conditions import Condition
from studyrunner.intake.expressions.grammar import ARITHMETIC, COMPARISONS, TRANSFORMS, Token, not_allowed, tokens
from studyrunner.intake.expressions.splines import natural_spline
from studyrunner.intake.values.variables import Variable
from studyrunner.memory import require_memory
from studyrunner.numerics import Array, independent_columns
from studyrunner.plugin import Covariates

_FUNCTIONS = ("I", "C", "factor", *TRANSFORMS, "poly", "bs", "ns", *BY_CLUSTER)
_BYTES_FOR_A_CELL = 55  # of a design matrix, over all the copies that fitting and checking a model make
_ARGUMENT = re.compile(r"\s*,\s*((?:(?:df|degree)\s*=\s*)?\d+)(?=\s*[,)])")


class ModelFormula:
    """The right-hand side of an R-style formula, in which `.` stands for all of data.covariates."""

    def __init__(self, text: str, covariates: Sequence[str]) -> None:
        self.text = text
        self._aliases: dict[str, str] = {}
        #: The conditions in it, as in I(x > 0), by their text. Each counts as one of `columns`.
        self.conditions: dict[str, Condition] = {}
        require(len(text) <= 5000, "The formula is over 5,000 characters long. Use . for data.covariates.")
        try:
            self._code = self._rebuild(re.sub(r"^\s*(`[^`]*`|[\w.]*)\s*~", "", text).strip(), covariates)
            self._tree = ast.parse(self._code.replace(":", "@"), mode="eval").body
        except StudyError as error:
            raise StudyError(f"In the formula {text!r}: {error}") from error
        except (SyntaxError, RecursionError, MemoryError) as error:
            raise StudyError(
                f"The formula {text!r} is incomplete. Check its operators and parentheses, "
                "and put `backticks` around column names that hold spaces."
            ) from error

    @property
    def columns(self) -> list[str]:
        """The columns that it uses."""
        return list(self._aliases)

    @property
    def by_cluster(self) -> bool:
        """Whether it can be computed only once the clusters are known."""
        return any(f"{function}(" in self._code for function in BY_CLUSTER)

    def _alias(self, column: str) -> str:
        return self._aliases.setdefault(column, f"v{len(self._aliases)}_")

    def _folded(self, text: str) -> list[Token]:
        """The tokens, with each condition in parentheses as one column, and each numeric argument as one token."""
        folded: list[Token] = []
        opened: list[int] = []
        for token in tokens(text):
            if folded and token.start < folded[-1].end:
                continue
            if token.word == "," and (argument := _ARGUMENT.match(text, token.start)):
                token = Token("argument", argument[1], token.start, argument.end())
            elif token.closes and opened:
                first = opened.pop()
                if _is_condition(folded[first + 1 :]):
                    inner = text[folded[first].end : token.start].strip()
                    self.conditions[inner] = Condition(inner, "the term")
                    folded[first + 1 :] = [Token("quoted", inner, folded[first].end, token.start)]
            elif token.opens:
                opened.append(len(folded))
            folded.append(token)
        used = {token.word for token in folded if token.kind == "quoted"}
        self.conditions = {inner: condition for inner, condition in self.conditions.items() if inner in used}
        return folded

    def _rebuild(self, text: str, covariates: Sequence[str]) -> str:
        """The same formula with aliases for columns, and nothing else but known functions and arithmetic."""
        parts: list[str] = []
        calls: list[bool] = []  # for each open parenthesis, whether it is a function's
        for kind, word, start, _ in self._folded(text):
            if kind == "function":
                if word not in _FUNCTIONS:
                    raise unknown("function", word, _FUNCTIONS)
                word = "C(" if word == "factor" else f"{word}("
            elif kind == "argument":
                require(1 <= int(word.rpartition("=")[2]) <= 20, "df and degree must be from 1 to 20.")
                word = f", {word}"
            elif kind == "number" and any(calls):
                word = repr(min(float(word), 1e300))  # floats overflow, where whole numbers would grow for ever
            elif kind == "number" and parts[-1:] == ["**"] and (first := _single_term(parts[:-1])) is not None:
                # R reads x^2 and log(x)^2 as x and log(x), which nobody means.
                word, parts = f"I({' '.join(parts[first:-1])} ** {min(float(word), 1e300)!r})", parts[:first]
            elif word == "." and kind == "name":
                require(covariates, ". stands for data.covariates, which is empty.")
                require(
                    len(covariates) == 1 or not any(calls) or parts[-1].endswith("_mean("),
                    "inside a function, . would be the sum of the covariates. Name each one, as in log(a) + log(b).",
                )
                word = f"({' + '.join(map(self._alias, covariates))})"
            elif kind in ("name", "quoted"):
                word = self._alias(word)
            elif kind != "number" and word not in (*ARITHMETIC, *":()"):
                require("|" not in word, "'|' is not allowed. The random intercept is added for you.")
                require(word not in COMPARISONS, "put a condition inside I(), as in I(x > 0).")
                raise not_allowed(text[start:])
            if word.endswith("("):
                require(word != "(" or not parts or parts[-1][-1] in "(+-*/:^", "an operator is missing before '('.")
                calls.append(word != "(")
            elif word == ")" and calls:
                calls.pop()
            parts.append("**" if word == "^" else word)
        # cluster_mean(.) is the mean of each covariate, and not of their sum.
        return re.sub(
            r"(\w+_mean)\( \(([^()]*)\) \)",
            lambda call: (
                f"({' + '.join(f'{call[1]}({alias})' for alias in call[2].split(' + '))})"
                if call[2][0] == "v"
                else call[0]
            ),
            " ".join(parts),
        )

    def _width(self, node: ast.expr, sizes: Mapping[str, tuple[int, int]]) -> int:
        """About how many columns a part of the formula gives. `sizes` has each alias's width, plain and in C()."""
        if isinstance(node, ast.Name):
            return sizes[node.id][0]
        if isinstance(node, ast.Call):
            if getattr(node.func, "id", "") == "C":
                require(len(node.args) == 1 and isinstance(node.args[0], ast.Name), "C() takes one column.")
                return sizes[ast.unparse(node.args[0])][1]
            if getattr(node.func, "id", "") in BY_CLUSTER:
                wanted = int(ast.unparse(node.func) != "cluster_size")
                require(len(node.args) == wanted, f"{ast.unparse(node.func)}() takes {('no', 'one')[wanted]} argument.")
                require(
                    not re.search(r"\b(C|poly|bs|ns)\(", ast.unparse(node)),
                    "a mean takes a column or a number made of columns.",
                )
                return max([1, *(sizes[argument.id][0] for argument in node.args if isinstance(argument, ast.Name))])
            options = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
            return max([1, *(ast.literal_eval(option) for option in options)])
        if isinstance(node, ast.UnaryOp):
            return self._width(node.operand, sizes)
        if not isinstance(node, ast.BinOp):
            return 0
        left = self._width(node.left, sizes)
        if isinstance(node.op, ast.Pow):
            require(getattr(node.right, "value", None) in (1, 2, 3), "(a + b)^k takes k up to 3.")
            return sum(math.comb(left, k + 1) for k in range(ast.literal_eval(node.right)))
        right = self._width(node.right, sizes)
        if isinstance(node.op, ast.MatMult):
            return left * right
        return left + right + (0 if isinstance(node.op, ast.Add | ast.Sub) else left * right)

    def evaluate(
        self, variables: Mapping[str, Variable], n: int, surroundings: Surroundings | None = None
    ) -> Covariates:
        """The design columns for n units, without the intercept."""
        frame, sizes = pd.DataFrame(index=range(n)), {}
        names = {alias: column for column, alias in self._aliases.items()}
        for column, alias in self._aliases.items():
            variable = variables[column]
            distinct, codes = np.unique(variable.values, return_inverse=True)
            frame[alias], sizes[alias] = variable.values, (1, len(distinct) - 1)
            if variable.levels is not None:
                levels = {f"{alias}{k}_": str(variable.levels[int(code)]) for k, code in enumerate(distinct)}
                frame[alias], sizes[alias] = (pd.Categorical.from_codes(codes, list(levels)), (len(levels) - 1,) * 2)
                names |= levels
        try:
            check_design_size(n, self._width(self._tree, sizes))
            matrix = _materialise(self._code, frame, surroundings)
        except Exception as error:  # formulaic passes on whatever NumPy and SciPy raise
            cause = _restore(str(error).partition("\n")[0], names)
            raise StudyError(f"The formula {self.text!r} cannot be computed: {cause}") from error
        require(
            "Intercept" in matrix,
            f"The formula {self.text!r} removes the intercept, which every model keeps. Take the 0 or the -1 out of "
            "it.",
        )
        matrix = matrix.drop(columns="Intercept")
        terms = (re.sub(r"(?<=\d)\.0\b", "", term).replace("[T.", "[") for term in matrix.columns)
        design = Covariates(matrix.to_numpy(dtype=float), tuple(_restore(term, names) for term in terms))
        return (
            _without_redundant_cluster_terms(design) if self.by_cluster and np.isfinite(design.values).all() else design
        )


def _without_redundant_cluster_terms(design: Covariates) -> Covariates:
    """Whether a column's mean adds anything, or the sizes vary, depends on the clustering, which may be swept."""
    clustered = np.array([any(f"{function}(" in term for function in BY_CLUSTER) for term in design.terms])
    order = np.argsort(clustered, kind="stable")
    return design.only(~clustered | independent_columns(design.values[:, order])[np.argsort(order)])


def _single_term(parts: Sequence[str]) -> int | None:
    """Where the operand that ends `parts` starts, unless it is a sum of terms, whose power means their interactions."""
    if not parts or parts[-1] != ")":
        return len(parts) - 1 if parts and re.fullmatch(r"v\d+_|I\(.*\)", parts[-1]) else None
    depth, outside = 0, []
    for first in reversed(range(len(parts))):
        depth += (parts[first] == ")") - parts[first].endswith("(")
        if depth == 0:
            break
        if depth == 1 and parts[first] != ")":
            outside.append(parts[first])
    numbers = any(re.match(r"[\d.]", part) for part in outside)
    if parts[first] == "(" and not numbers and any(part in "+-*" or part.startswith("(v") for part in outside):
        return None
    plain = parts[first] != "(" or not (numbers or {":", "/"} & set(outside))
    require(plain, "write the power of a calculation inside I(), as in I((x - 1)^2).")
    require(not {"C(", "poly(", "bs(", "ns("} & set(parts[first:]), "C(), poly(), bs() and ns() have no powers.")
    return first


def _is_condition(inside: Sequence[Token]) -> bool:
    """Whether the tokens between two parentheses are a condition. A column may be called `in`, but not beside one."""
    operands = [token.kind != "operator" or token.word in "([" for token in inside[1:]]
    spelled = any(token.compares and follows for token, follows in zip(inside, operands, strict=False))
    symbolic = any(token.compares and token.kind == "operator" for token in inside)
    logic = any(
        token.word in ("&", "&&", "!", "missing", "is.na") and token.kind in ("operator", "function")
        for token in inside
    )
    return spelled or symbolic or logic


def check_design_size(units: int, terms: int) -> None:
    advice = "Use fewer covariates, categories or interactions."
    require(
        terms <= limits.TERMS and units * terms <= limits.DESIGN_CELLS,
        f"{terms:,} model terms for {units:,} units is over the limit ({limits.TERMS} terms, "
        f"{limits.DESIGN_CELLS:,} cells). {advice}",
    )
    require_memory(_BYTES_FOR_A_CELL * units * terms, f"{terms:,} model terms for {units:,} units", advice)


def _restore(text: str, names: Mapping[str, str]) -> str:
    return re.sub(r"\bv\d+_(\d+_)?", lambda alias: names.get(alias[0], alias[0]), text)


def _materialise(code: str, frame: pd.DataFrame, surroundings: Surroundings | None) -> pd.DataFrame:
    from formulaic import model_matrix

    def within(function: str, x: pd.Series | None = None) -> Array | dict[str, Array]:
        assert surroundings is not None
        if x is not None and isinstance(x.dtype, pd.CategoricalDtype):  # the share of each category but the first
            return {
                level: surroundings.evaluate(function, 1.0 * (x == level).to_numpy()) for level in x.cat.categories[1:]
            }
        return surroundings.evaluate(function, np.ones(len(frame)) if x is None else np.asarray(x, dtype=float))

    functions = {"sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p, "ns": natural_spline}
    functions |= {function: functools.partial(within, function) for function in BY_CLUSTER}
    with np.errstate(all="ignore"), warnings.catch_warnings():  # the caller names the rows that are not finite
        warnings.simplefilter("ignore")
        return pd.DataFrame(model_matrix(code, frame, context=functions, na_action="ignore"))
