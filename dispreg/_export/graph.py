"""A computation on one row, as a graph of the few operations that every dialect writes.

Every number is a double, and NULL stands for NaN. No operation may raise an error in the database,
whatever its operands, since a shared value is computed even in the rows that do not use it.
"""

import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from dispreg._typing import Floats

# A sum or a conjunction is cut into groups of this size, since SQLite limits an expression's depth
# to 1000, and counts each operator of a chain as a level.
_GROUP_SIZE = 40
# These operations give true or false.
_CONDITIONS = frozenset({"<", "<=", "=", "not", "all", "is_null", "true"})
# These operations are done at once if both operands are constants.
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


class NotExportable(Exception):
    """The message says what SQL cannot express. The caller adds whose fault that is."""


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A node applies an operation to other nodes. ``setting`` is a constant, a name or a table."""

    operation: str
    operands: tuple["Node", ...] = ()
    setting: Hashable = None

    # This makes a NumPy scalar on the left of an operator defer to the methods below.
    __array_ufunc__ = None

    @property
    def constant(self) -> float | None:
        return self.setting if isinstance(self.setting, float) else None

    @property
    def is_condition(self) -> bool:
        return self.operation in _CONDITIONS

    def __add__(self, right: "Operand") -> "Node":
        return _arithmetic("+", self, right)

    def __radd__(self, left: float) -> "Node":
        return _arithmetic("+", self, left)

    def __sub__(self, right: "Operand") -> "Node":
        return _arithmetic("-", self, right)

    def __rsub__(self, left: float) -> "Node":
        return _arithmetic("-", left, self)

    def __mul__(self, right: "Operand") -> "Node":
        return _arithmetic("*", self, right)

    def __rmul__(self, left: float) -> "Node":
        return _arithmetic("*", self, left)

    def __truediv__(self, right: "Operand") -> "Node":
        return _arithmetic("/", self, right)

    def __rtruediv__(self, left: float) -> "Node":
        return _arithmetic("/", left, self)

    def __neg__(self) -> "Node":
        return 0.0 - self

    def __abs__(self) -> "Node":
        return apply("abs", self)

    def __lt__(self, right: "Operand") -> "Node":
        return apply("<", self, right)

    def __le__(self, right: "Operand") -> "Node":
        return apply("<=", self, right)

    def __gt__(self, right: "Operand") -> "Node":
        return apply("<", right, self)

    def __ge__(self, right: "Operand") -> "Node":
        return apply("<=", right, self)

    def __and__(self, right: "Node") -> "Node":
        return all_of([self, right])

    def __or__(self, right: "Node") -> "Node":
        return ~(~self & ~right)

    def __invert__(self) -> "Node":
        return Node("not", (as_condition(self),))


Operand: TypeAlias = Node | float
TRUE = Node("true")


def as_number(value: Operand) -> Node:
    """Return a node for a constant, or 1 and 0 for a condition. Any other node is unchanged."""
    if not isinstance(value, Node):
        return Node("constant", setting=float(value))
    return where(value, 1.0, 0.0) if value.is_condition else value


def as_condition(value: Node) -> Node:
    """Return a condition as it is. A number counts as true unless it is zero."""
    return value if value.is_condition else ~equal(value, 0.0)


def apply(operation: str, *operands: Operand, setting: Hashable = None) -> Node:
    return Node(operation, tuple(map(as_number, operands)), setting)


def _arithmetic(operation: str, left: Operand, right: Operand) -> Node:
    left = as_number(left)
    right = as_number(right)
    if left.constant is not None and right.constant is not None:
        with np.errstate(all="ignore"):
            return as_number(_ARITHMETIC[operation](np.float64(left.constant), right.constant))
    if left.constant is not None and operation in ("+", "*"):
        return _arithmetic(operation, right, left)
    neutral = 0.0 if operation in ("+", "-") else 1.0
    return left if right.constant == neutral else Node(operation, (left, right))


def equal(left: Operand, right: Operand) -> Node:
    return apply("=", left, right)


def is_null(value: Node) -> Node:
    return apply("is_null", value)


def where(condition: Node, if_true: Operand, otherwise: Operand) -> Node:
    """Choose between two values. A comparison with NULL counts as false, as one with NaN does."""
    if condition is TRUE:
        return as_number(if_true)
    return Node("where", (as_condition(condition), as_number(if_true), as_number(otherwise)))


def _in_groups(operation: str, nodes: Sequence[Node]) -> Node:
    while len(nodes) > 1:
        starts = range(0, len(nodes), _GROUP_SIZE)
        nodes = [Node(operation, tuple(nodes[start : start + _GROUP_SIZE])) for start in starts]
    return nodes[0]


def total(values: Iterable[Operand]) -> Node:
    addends = [node for node in map(as_number, values) if node.constant != 0]
    return _in_groups("sum", addends or [as_number(0.0)])


def all_of(conditions: Iterable[Node]) -> Node:
    needed = [as_condition(node) for node in conditions if node is not TRUE]
    return _in_groups("all", needed or [TRUE])


def take(table: Floats | Sequence[float], index: Operand) -> Node:
    """Look up ``table[index]``. The index must be NULL, or a whole number within the table."""
    entries = tuple(map(float, table))
    if len(set(entries)) == 1:
        return as_number(entries[0])
    return apply("take", index, setting=entries)


def find(value: Node, keys: Sequence[float] | Sequence[str]) -> Node:
    """Give the place of a value among some keys, counting from 1, or 0 if it is none of them."""
    return apply("find", value, setting=tuple(keys)) if keys else as_number(0.0)


def polynomial(x: Node, coefficients: Iterable[Operand]) -> Node:
    """Evaluate a polynomial whose coefficients are given by rising power.

    Its products are not guarded against overflow, so the caller must bound x.
    """
    lowest, *higher = map(as_number, coefficients)
    while higher and higher[-1].constant == 0:
        higher.pop()
    if not higher:
        return lowest
    # PostgreSQL raises an error at an underflow, which a negligible x could cause.
    return apply("polynomial", where(abs(x) < 1e-100, 0.0, x), lowest, *higher)


def in_order(roots: Iterable[Node]) -> Iterator[Node]:
    """Yield each node behind the roots once, and after its operands."""
    done: set[Node] = set()
    pending = list(roots)[::-1]
    while pending:
        node = pending[-1]
        if waiting := [operand for operand in node.operands if operand not in done]:
            pending += waiting[::-1]
        elif pending.pop() not in done:
            done.add(node)
            yield node


def merge_duplicates(roots: Sequence[Node]) -> list[Node]:
    """Return the roots of an equal graph in which no two nodes compute the same thing."""
    merged: dict[Node, Node] = {}
    by_content: dict[Hashable, Node] = {}
    for node in in_order(roots):
        content = node.operation, tuple(merged[operand] for operand in node.operands), node.setting
        merged[node] = by_content.setdefault(content, Node(*content))
    return [merged[root] for root in roots]


Function: TypeAlias = Callable[..., Node]
