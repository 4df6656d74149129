"""The expressions of --mask, such as `LoF == HC or (Consequence == missense_variant and REVEL > 0.7)`."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.sets.fields import LABEL, Field
from skatter.io.text.lines import clip
from skatter.io.text.numbers import PLAIN

TOKEN = re.compile(r"""\s*("[^"]*"|'[^']*'|[<>!=]=|&&|\|\||[<>=!&|(),]|[^\s<>=!&|(),"']+|\S)""")
SPELLINGS = {"=": "==", "is": "==", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
ORDERS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
RESERVED = {"and", "or", "not", "in", "==", "!=", "(", ")", ",", "'", '"', "", *ORDERS}
DEEPEST = 50


class Comparison(NamedTuple):
    """With no operator, it asks whether the field has a value."""

    field: str
    operator: str = ""  # "in", or one of ORDERS
    values: tuple[str, ...] = ()

    def holds(self, field: Field) -> Array:
        """Say for each record whether the comparison holds.

        Any of a cell's values will do, and an empty cell never does.
        """
        if self.operator in ORDERS:
            return field.any_value(ORDERS[self.operator](field.numbers, float(self.values[0])))
        if self.operator:
            return field.has_one_of(self.values)
        numbers, is_word = field.parsed
        return field.any_value(is_word | ~np.isnan(numbers))


class Logic(NamedTuple):
    operator: str  # and, or, not
    parts: tuple["Expression", ...]


Expression = Comparison | Logic


def comparisons(expression: Expression) -> list[Comparison]:
    if isinstance(expression, Comparison):
        return [expression]
    return [comparison for part in expression.parts for comparison in comparisons(part)]


def evaluate(expression: Expression, fields: Mapping[str, Field]) -> Array:
    """Say for each record whether the expression holds."""
    if isinstance(expression, Comparison):
        return expression.holds(fields[expression.field])
    parts = np.array([evaluate(part, fields) for part in expression.parts])
    if expression.operator == "not":
        return np.asarray(~parts[0])
    return np.asarray(parts.all(axis=0) if expression.operator == "and" else parts.any(axis=0))


class _Parser:
    """`or` binds least, then `and`, then `not`."""

    def __init__(self, name: str, text: str) -> None:
        self._name, self._tokens, self._at = name, [*TOKEN.findall(text), ""], 0

    @property
    def _next(self) -> str:
        token: str = self._tokens[self._at].lower()
        return SPELLINGS.get(token, token)

    def _takes(self, token: str) -> bool:
        if is_next := self._next == token:
            self._at += 1
        return is_next

    def _error(self, expected: str) -> InputError:
        found = clip(self._tokens[self._at]) if self._next else "the end"
        place = f"after {clip(' '.join(self._tokens[: self._at][-4:]))}" if self._at else "at the start"
        return InputError(f"--mask {self._name}: expected {expected} {place}, but found {found}")

    def _word(self, what: str) -> str:
        if self._next in RESERVED:
            raise self._error(what)
        self._at += 1
        return str(self._tokens[self._at - 1].strip("\"'"))

    def _closed(self, expression: Expression) -> Expression:
        if not self._takes(")"):
            raise self._error("')'")
        return expression

    def whole(self) -> Expression:
        expression = self._joined("or", 0)
        if self._next:
            raise self._error("a comparison, 'and' or 'or'")
        return expression

    def _joined(self, operator: str, depth: int) -> Expression:
        parts: list[Expression] = []
        while not parts or self._takes(operator):
            parts.append(self._joined("and", depth) if operator == "or" else self._term(depth))
        return Logic(operator, tuple(parts)) if parts[1:] else parts[0]

    def _term(self, depth: int) -> Expression:
        if depth > DEEPEST:
            raise self._error("less nesting")
        if self._takes("not"):
            return Logic("not", (self._term(depth + 1),))
        if self._takes("("):
            return self._closed(self._joined("or", depth + 1))
        field = self._word("a field")
        field = LABEL if field.lower() == LABEL else field
        if self._takes("!=") or self._takes("not"):
            return Logic("not", (self._values(field),))
        if self._takes("==") or self._next == "in":
            return self._values(field)
        if (operator := self._next) not in ORDERS:
            return Comparison(field)
        self._at += 1
        if not PLAIN.fullmatch(self._next):
            raise self._error("a number")
        return Comparison(field, operator, (self._word("a number"),))

    def _values(self, field: str) -> Expression:
        if not self._takes("in"):
            return Comparison(field, "in", (self._word("a value"),))
        if not self._takes("("):
            raise self._error("'('")
        values = [self._word("a value")]
        while self._takes(","):
            values.append(self._word("a value"))
        return self._closed(Comparison(field, "in", tuple(values)))


def parse_masks(given: Sequence[str]) -> dict[str, Expression]:
    """Parse each `NAME: EXPRESSION`, and return the expressions by name. Each is `NAME: EXPRESSION`."""
    masks: dict[str, Expression] = {}
    for text in given:
        if not (named := re.fullmatch(r"\s*([\w.+-]+)\s*:(.*)", text, re.DOTALL)):
            raise InputError(f"--mask {clip(text)}: begin with a name and a colon, as in 'lof: LoF == HC'")
        if named[1] in masks:
            raise InputError(f"--mask: {named[1]} is defined twice")
        masks[named[1]] = _Parser(named[1], named[2]).whole()
    return masks
