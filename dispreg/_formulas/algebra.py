"""R's operators on sets of terms: ``+ - : * / ^`` and ``%in%``."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Generic, TypeAlias, TypeVar

from dispreg._formulas.syntax import Node, Source

# A formula may have this many interactions. Each has at least one coefficient, and a row and a
# column in a dense information matrix.
MOST_INTERACTIONS = 2000
# Expanding a formula may form this many terms, repeats included, which takes under a second.
_MOST_STEPS = 200_000

V = TypeVar("V", bound=Hashable)
# A term is a product of variables. Its key is their set, and its value has them as written.
Terms: TypeAlias = dict[frozenset[V], tuple[V, ...]]


@dataclass
class Expansion(Generic[V]):
    """This expands one sum of terms. ``read_variables`` gives those that a name or call stands for.

    As in R, the last ``1`` or ``0`` decides ``has_intercept``, and subtracting reverses it.
    """

    source: Source
    read_variables: Callable[[Node], Sequence[V]]
    # All the expansions of one formula share this counter of the terms that they have formed.
    steps: Iterator[int]
    has_intercept: bool = True

    def _collect(self, products: Iterable[tuple[V, ...]], node: Node) -> Terms[V]:
        """Gather terms without their repeats, and stop as soon as there are too many."""
        terms: Terms[V] = {}
        n_interactions = 0
        for product in products:
            key = frozenset(product)
            if key not in terms:
                terms[key] = tuple(dict.fromkeys(product))
                n_interactions += len(key) > 1
            if n_interactions > MOST_INTERACTIONS:
                problem = f"this makes more interactions than the limit of {MOST_INTERACTIONS}."
                raise self.source.error(node.start, problem)
            if next(self.steps) > _MOST_STEPS:
                problem = f"the expansion passes the limit of {_MOST_STEPS} terms, with repeats."
                raise self.source.error(node.start, problem)
        return terms

    def _sum(self, operands: Sequence[Node], is_subtracted: bool) -> Terms[V]:
        terms: Terms[V] = {}
        for operand in operands:
            if operand.kind == "prefix" and operand.value == "-":
                for key in self._expand(operand.children[0], not is_subtracted):
                    terms.pop(key, None)
            else:
                for key, product in self._expand(operand, is_subtracted).items():
                    terms.setdefault(key, product)
        return terms

    def _factor(self, node: Node, is_subtracted: bool) -> list[tuple[V, ...]]:
        """Expand one side of a product, which must have a term."""
        terms = self._expand(node, is_subtracted)
        if not terms:
            raise self.source.error(
                node.start,
                f"{self.source.written(node)} has no column to cross with. For arithmetic use "
                "I(), as in I(2 * x).",
            )
        return list(terms.values())

    def _power(self, node: Node, is_subtracted: bool) -> Terms[V]:
        base_node, exponent = node.children
        order = float(exponent.value) if exponent.kind == "number" else 0.0
        if order < 1 or not order.is_integer():
            raise self.source.error(
                exponent.start,
                "^ needs a whole number from 1, the highest order of interaction. For a power use "
                "I(), as in I(x^0.5).",
            )
        base = self._factor(base_node, is_subtracted)
        if len(base) == 1 and order > 1:
            # R would silently read x^2 as x, which is never what was meant.
            raise self.source.error(
                node.start,
                "^ crosses a term with itself, which changes nothing. For a power write "
                f"I({self.source.written(node)}).",
            )
        terms = self._collect(base, node)
        for _ in range(int(min(order, len(base))) - 1):
            terms = self._collect((a + b for a in base for b in terms.values()), node)
        return terms

    def _product(self, node: Node, is_subtracted: bool) -> Terms[V]:
        left, right = (self._factor(child, is_subtracted) for child in node.children)
        if node.value == "/":
            outer = tuple(dict.fromkeys(chain(*left)))
            return self._collect(chain(left, (outer + term for term in right)), node)
        if node.value == "%in%":
            outer = tuple(dict.fromkeys(chain(*right)))
            return self._collect((term + outer for term in left), node)
        crossed = (a + b for a in left for b in right)
        return self._collect(crossed if node.value == ":" else chain(left, right, crossed), node)

    def _expand(self, node: Node, is_subtracted: bool) -> Terms[V]:
        if node.kind == "number" and float(node.value) in (0, 1):
            self.has_intercept = bool(float(node.value)) != is_subtracted
            return {}
        if node.is_operator("+"):
            return self._sum(node.children, is_subtracted)
        if node.kind == "prefix" and node.value == "-":
            return self._sum([node], is_subtracted)
        is_plus = node.kind == "prefix" and node.value == "+"
        if is_plus or (node.kind == "brackets" and not is_random_effect(node)):
            return self._expand(node.children[0], is_subtracted)
        if node.is_operator("^"):
            return self._power(node, is_subtracted)
        if node.is_operator(":", "*", "/", "%in%"):
            return self._product(node, is_subtracted)
        return self._collect(((variable,) for variable in self.read_variables(node)), node)

    def expand(self, node: Node) -> list[tuple[V, ...]]:
        """Return the terms in R's order: by their number of variables, and then as written."""
        return sorted(self._collect(self._expand(node, False).values(), node).values(), key=len)


def is_random_effect(node: Node) -> bool:
    return node.kind == "brackets" and node.children[0].is_operator("|", "||")
