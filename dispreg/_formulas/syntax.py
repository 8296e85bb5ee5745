"""A formula's text is parsed into a tree, with R's precedence of operators.

The parser is our own because neither library serves. formulaic leaves every call as Python source
for ``eval``, in which ``^`` and dotted names mean something else, and it refuses ``(1 | g)``.
formulae has no ``^`` or ``||``, and looks functions up in the caller's namespace. Both need pandas.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

# A formula may have this many characters, which holds a thousand columns with long names.
MOST_CHARACTERS = 20_000
# Brackets, calls and operators may nest this deep, which is far within Python's limit of recursion.
# A sum counts as one level, however long it is.
MOST_DEPTH = 50
# A message quotes this many characters on each side of a mistake, so that the quote fits a line.
_QUOTED_CHARACTERS = 35

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>(?:[^\W\d]|\.)[\w.]*)
    |`(?P<quoted_name>[^`]*)`
    |(?P<text>"[^"]*"|'[^']*')
    |(?P<symbol>%in%|%/%|%%|\*\*|\|\||[<>=!]=|[-+*/:^|&!<>=(),~])""",
    re.VERBOSE,
)
_SPACE = re.compile(r"\s*")
# An operator with a higher number binds more tightly.
_PRECEDENCE = {
    **dict.fromkeys(["|", "||"], 1),
    "&": 2,
    **dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], 4),
    **dict.fromkeys(["+", "-"], 5),
    **dict.fromkeys(["*", "/"], 6),
    **dict.fromkeys(["%in%", "%%", "%/%"], 7),
    ":": 8,
    "^": 10,
}
_PREFIX_PRECEDENCE = {"!": 3, "+": 9, "-": 9}
_BACKTICK_ADVICE = "A column's name with spaces or signs goes in backticks, as in `dose (mg)`."


class Node(NamedTuple):
    """A piece of a formula, which spans the characters from ``start`` to ``stop``.

    ``kind`` is "number", "name", "quoted_name", "text", "call", "keyword", "brackets", "prefix" or
    "operator". ``value`` is the literal, the name or the symbol. A sum has all its operands as
    ``children``, and those that are subtracted have the prefix "-".
    """

    kind: str
    value: str
    start: int
    stop: int
    children: tuple["Node", ...] = ()
    depth: int = 0

    def is_operator(self, *symbols: str) -> bool:
        return self.kind == "operator" and self.value in symbols

    def is_call(self, *names: str) -> bool:
        return self.kind == "call" and self.value in names

    @property
    def is_dot(self) -> bool:
        return self.kind == "name" and self.value == "."

    @property
    def is_name(self) -> bool:
        return self.kind in ("name", "quoted_name")


@dataclass(frozen=True)
class Source:
    """The text of a formula, and the estimator's parameter that holds it."""

    parameter: str
    text: str

    def written(self, node: Node) -> str:
        """Return a node's text, on one line."""
        return re.sub(r"\s*\n\s*", " ", self.text[node.start : node.stop])

    def quote(self, start: int) -> str:
        """Return two lines, with the text around a character and a mark under that character."""
        first = max(start - _QUOTED_CHARACTERS, 0)
        excerpt = re.sub(r"\s", " ", self.text[first : start + _QUOTED_CHARACTERS])
        return f"\n    {excerpt}\n    {' ' * (start - first)}^"

    def error(self, start: int, problem: str) -> ValueError:
        return ValueError(f"In the formula of {self.parameter}, {problem}{self.quote(start)}")


def _read_tokens(source: Source) -> list[Node]:
    """Split the text into leaves and symbols. The last token has the kind "end"."""
    text = source.text
    tokens = []
    start = len(text) - len(text.lstrip())
    while start < len(text):
        match = _TOKEN.match(text, start)
        if match is None:
            if text[start] in "`'\"":
                raise source.error(start, f"the quote {text[start]} is never closed.")
            raise source.error(start, f"{text[start]!r} has no meaning. {_BACKTICK_ADVICE}")
        kind = str(match.lastgroup)
        value = match[kind]
        if kind == "text":
            value = value[1:-1]
        elif kind == "symbol" and value == "**":
            value = "^"
        tokens.append(Node(kind, value, start, match.end()))
        space = _SPACE.match(text, match.end())
        assert space is not None
        start = space.end()
    return [*tokens, Node("end", "", len(text), len(text))]


class _Parser:
    """This parses by precedence climbing. ``level`` counts the expressions that are still open."""

    def __init__(self, source: Source, tokens: list[Node]) -> None:
        self._source = source
        self._remaining = tokens[::-1]

    def _is_next(self, *symbols: str) -> bool:
        token = self._remaining[-1]
        return token.kind == "symbol" and token.value in symbols

    def _check_depth(self, depth: int, start: int) -> None:
        if depth > MOST_DEPTH:
            raise self._source.error(
                start, f"brackets and operators nest deeper than the limit of {MOST_DEPTH}."
            )

    def _join(self, kind: str, value: str, start: int, stop: int, children: list[Node]) -> Node:
        depth = 1 + max((child.depth for child in children), default=0)
        self._check_depth(depth, start)
        return Node(kind, value, start, stop, tuple(children), depth)

    def _prefixed(self, sign: Node, operand: Node) -> Node:
        return self._join("prefix", sign.value, sign.start, operand.stop, [operand])

    def _unexpected(self) -> ValueError:
        """Return the error for a token that follows a whole expression and does not continue it."""
        token = self._remaining[-1]
        if self._is_next(")"):
            return self._source.error(token.start, "this bracket was never opened.")
        problem = f"{self._source.written(token)!r} is out of place."
        if token.kind != "symbol":
            problem += f" An operator such as + must come before it. {_BACKTICK_ADVICE}"
        return self._source.error(token.start, problem)

    def _close(self, opening: Node) -> int:
        """Take the bracket that closes ``opening``, and return where it ends."""
        if self._remaining[-1].kind == "end":
            raise self._source.error(opening.start, "this bracket is never closed.")
        if not self._is_next(")"):
            raise self._unexpected()
        return self._remaining.pop().stop

    def _argument(self, level: int) -> Node:
        value = self._expression(0, level)
        if value.kind != "name" or not self._is_next("="):
            return value
        self._remaining.pop()
        setting = self._expression(0, level)
        return self._join("keyword", value.value, value.start, setting.stop, [setting])

    def _call(self, name: Node, level: int) -> Node:
        opening = self._remaining.pop()
        arguments = []
        if not self._is_next(")") and self._remaining[-1].kind != "end":
            arguments.append(self._argument(level))
        while self._is_next(","):
            self._remaining.pop()
            arguments.append(self._argument(level))
        return self._join("call", name.value, name.start, self._close(opening), arguments)

    def _operand(self, level: int) -> Node:
        token = self._remaining.pop()
        if token.kind == "end":
            raise self._source.error(token.start, "a term is missing at the end.")
        if token.kind == "name" and self._is_next("("):
            return self._call(token, level)
        if token.kind != "symbol":
            return token
        if token.value in _PREFIX_PRECEDENCE:
            return self._prefixed(token, self._expression(_PREFIX_PRECEDENCE[token.value], level))
        if token.value != "(":
            raise self._source.error(token.start, f"a term is missing before {token.value!r}.")
        if self._remaining[-1].kind == "end":
            self._close(token)
        inner = self._expression(0, level)
        return self._join("brackets", "(", token.start, self._close(token), [inner])

    def _sum(self, first: Node, level: int) -> Node:
        operands = [first]
        while self._is_next("+", "-"):
            sign = self._remaining.pop()
            operand = self._expression(_PRECEDENCE["+"], level)
            operands.append(operand if sign.value == "+" else self._prefixed(sign, operand))
        return self._join("operator", "+", first.start, operands[-1].stop, operands)

    def _expression(self, outer_precedence: int, level: int) -> Node:
        """Parse for as long as the operators bind more tightly than ``outer_precedence``."""
        level += 1
        self._check_depth(level, self._remaining[-1].start)
        left = self._operand(level)
        while self._is_next(*_PRECEDENCE):
            symbol = self._remaining[-1].value
            precedence = _PRECEDENCE[symbol]
            if precedence <= outer_precedence:
                break
            if symbol in ("+", "-"):
                left = self._sum(left, level)
                continue
            self._remaining.pop()
            # Powers group from the right, so that a^b^c is a^(b^c).
            right = self._expression(precedence - 1 if symbol == "^" else precedence, level)
            left = self._join("operator", symbol, left.start, right.stop, [left, right])
        return left

    def parse(self) -> Node:
        if self._is_next("~"):
            self._remaining.pop()
        tree = self._expression(0, 0)
        if self._remaining[-1].kind != "end":
            raise self._unexpected()
        return tree


def parse(source: Source) -> Node:
    """Parse the right side of a formula, with or without its "~"."""
    if len(source.text) > MOST_CHARACTERS:
        raise ValueError(
            f"The formula of {source.parameter} has {len(source.text)} characters, and the limit "
            f"is {MOST_CHARACTERS}. Use '.' for all the columns, or pass a list."
        )
    tokens = _read_tokens(source)
    symbols = [token for token in tokens if token.kind == "symbol"]
    tildes = [symbol for symbol in symbols if symbol.value == "~"]
    if tildes and tildes[0] is not tokens[0]:
        raise source.error(
            tokens[0].start,
            "there is a left side. Write only what follows the ~, and pass the response to fit "
            "as y.",
        )
    return _Parser(source, tokens).parse()
