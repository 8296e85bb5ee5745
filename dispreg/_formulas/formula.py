"""A formula is parsed once X is known, and is translated once every column's role is."""

import difflib
from collections.abc import Collection, Iterator
from typing import Any

from dispreg._data.expressions import source_columns
from dispreg._data.table import Table
from dispreg._formulas.algebra import is_random_effect
from dispreg._formulas.arithmetic import Arithmetic
from dispreg._formulas.columns import ComputedColumns
from dispreg._formulas.syntax import Node, Source, parse
from dispreg._formulas.translation import PartFormula, Translator
from dispreg._formulas.variables import (
    VariableReader,
    expression_of,
)


def is_formula(choice: Any, table: Table) -> bool:
    """Tell whether a parameter's value is a formula, and not a column's name or "a:b" of such."""
    if not isinstance(choice, str):
        return False
    names = table.names or ()
    return choice not in names and not all(name in names for name in choice.split(":"))


def _walk(node: Node) -> Iterator[Node]:
    """Yield a node and those within it, but not a call's arguments, where a bar means "or"."""
    yield node
    if node.kind != "call":
        for child in node.children:
            yield from _walk(child)


class Formula:
    """A parsed formula, with the table whose columns it names."""

    def __init__(self, parameter: str, text: str, table: Table) -> None:
        self.source = Source(parameter, text)
        self._arithmetic = Arithmetic(self.source, table)
        try:
            self._tree = parse(self.source)
        except ValueError as error:
            # The text may be a misspelt name that has spaces or signs, and no formula at all.
            if nearest := difflib.get_close_matches(text, table.names or (), n=1, cutoff=0.8):
                raise ValueError(f"{error}\nDid you mean the column {nearest[0]!r}?") from None
            raise

    def role_columns(self) -> set[int]:
        """Return the columns of X that make the offset or the groups of a random effect."""
        positions: set[int] = set()
        reader = VariableReader(self._arithmetic, ())
        for node in _walk(self._tree):
            variables = []
            if node.is_call("offset"):
                variables = [reader.read_offset(node)]
            elif is_random_effect(node):
                variables = [variable for group in reader.read_groups(node) for variable in group]
            for variable in variables:
                positions |= source_columns(expression_of(variable))
        return positions

    def translate(
        self, computed: ComputedColumns, with_roles: Collection[int], categorical: Collection[int]
    ) -> PartFormula:
        """Make the part's terms, and add the columns that they need to ``computed``."""
        reader = VariableReader(self._arithmetic, with_roles)
        return Translator(self.source, reader, computed, categorical).translate(self._tree)
