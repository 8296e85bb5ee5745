"""How each database writes the operations of the graph.

An operation is written as a template, in which {0}, {1}, ... stand for its operands.
"""

import math
import sys
from collections.abc import Sequence
from types import ModuleType
from typing import Any, ClassVar

from dispreg._export.graph import Node

# A CASE that looks up a table's entry has at most this many branches, and is nested for more.
_MOST_BRANCHES = 32
# The logarithm of a double other than zero lies between these, which are rounded inwards.
_LEAST_LOG = -745.13
_MOST_LOG = 709.7827


def _import_sqlglot() -> ModuleType:
    try:
        import sqlglot
    except ImportError as error:
        raise ImportError(
            "to_sql needs sqlglot. Install it, or install dispreg with its extra 'sql'."
        ) from error
    return sqlglot


def _without_placeholders(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")


class Dialect:
    """This writes plain SQL in DuckDB's spelling, which sqlglot translates for other databases."""

    spelling = "duckdb"
    # A SELECT may have this many columns.
    most_columns = math.inf
    # This says whether quoted names that differ only in case are the same name.
    ignores_case = True
    # This ends a subquery, so that the planner does not copy its expressions into each use of them.
    fence = ""
    infinity = "CAST('Infinity' AS DOUBLE)"
    null = "CAST(NULL AS DOUBLE)"
    templates: ClassVar[dict[str, str]] = {
        # A cell is read as NULL if it is missing, and as infinity if it is no number.
        "read_number": "CASE WHEN {0} IS NOT NULL THEN "
        "NULLIF(COALESCE(TRY_CAST({0} AS DOUBLE), {inf}), CAST('NaN' AS DOUBLE)) END",
        "read_text": "CAST({0} AS TEXT)",
        "copy": "{0}",
        "nan_to_null": "NULLIF({0}, CAST('NaN' AS DOUBLE))",
        "true": "(1 = 1)",
        "+": "({0} + {1})",
        "-": "({0} - {1})",
        "*": "({0} * {1})",
        "/": "CASE WHEN {1} <> 0 THEN {0} / {1} ELSE {0} * {inf} END",
        "<": "({0} < {1})",
        "<=": "({0} <= {1})",
        "=": "({0} = {1})",
        "not": "({0} IS NOT TRUE)",
        "is_null": "({0} IS NULL)",
        "where": "CASE WHEN {0} THEN {1} ELSE {2} END",
        # GREATEST and LEAST are avoided, since some databases let them skip a NULL.
        "maximum": "CASE WHEN {0} < {1} THEN {1} WHEN {0} >= {1} THEN {0} END",
        "minimum": "CASE WHEN {0} > {1} THEN {1} WHEN {0} <= {1} THEN {0} END",
        "clip": "CASE WHEN {0} < {1} THEN {1} WHEN {0} > {2} THEN {2} ELSE {0} END",
        "abs": "ABS({0})",
        "floor": "FLOOR({0})",
        "exp": "EXP({0})",
        "log": "CASE WHEN {0} > 0 THEN LN({0}) WHEN {0} = 0 THEN -{inf} END",
        "sqrt": "CASE WHEN {0} >= 0 THEN SQRT({0}) END",
        "power": "CASE WHEN {0} = 0 AND {1} < 0 THEN {inf} "
        "WHEN {0} >= 0 OR {1} = FLOOR({1}) THEN POWER({0}, {1}) END",
        "sin": "CASE WHEN ABS({0}) < {inf} THEN SIN({0}) END",
        "cos": "CASE WHEN ABS({0}) < {inf} THEN COS({0}) END",
        "tan": "CASE WHEN ABS({0}) < {inf} THEN TAN({0}) END",
        "arctan": "ATAN({0})",
        "lower": "LOWER({0})",
        "trim": "TRIM({0})",
    }

    def __init__(self, name: str) -> None:
        self.name = name
        self._sqlglot = _import_sqlglot()
        # This raises a ValueError for a name that sqlglot does not know.
        self._sqlglot.Dialect.get_or_raise(name)
        self._generator = self._sqlglot.Dialect.get_or_raise(self.spelling).generator()

    def finish(self, query: str) -> str:
        if self.name == self.spelling:
            return query
        errors = self._sqlglot.ErrorLevel.IMMEDIATE
        try:
            return self._sqlglot.transpile(
                query, read=self.spelling, write=self.name, unsupported_level=errors
            )[0]
        except self._sqlglot.errors.UnsupportedError as error:
            raise ValueError(f"This model cannot be exported to {self.name}: {error}") from error

    def identifier(self, name: str) -> str:
        if "\0" in name:
            raise ValueError(f"The name {name!r} cannot be exported, since it holds a NUL.")
        return self._generator.generate(self._sqlglot.exp.to_identifier(name, quoted=True))

    def _quote(self, text: str) -> str:
        return self._generator.generate(self._sqlglot.exp.Literal.string(text))

    def text(self, text: str) -> str:
        return " || CHR(0) || ".join(map(self._quote, text.split("\0")))

    def _finite_number(self, value: float) -> str:
        # Without an exponent, DuckDB would read a literal as a DECIMAL.
        digits = repr(value)
        return digits if "e" in digits else f"{digits}e0"

    def number(self, value: float) -> str:
        if math.isnan(value):
            return self.null
        size = self.infinity if math.isinf(value) else self._finite_number(abs(value))
        return f"(-{size})" if value < 0 else size

    def _literal(self, value: float | str) -> str:
        """Write a number or a text for use in a template."""
        if isinstance(value, str):
            return _without_placeholders(self.text(value))
        return self.number(float(value))

    def _take(self, entries: Sequence[float], start: int = 0) -> str:
        if len(entries) <= _MOST_BRANCHES:
            branches = [f"WHEN {k} THEN {self.number(x)}" for k, x in enumerate(entries)]
            return f"CASE {{0}} - {start} {' '.join(branches)} END"
        size = max(math.ceil(len(entries) / _MOST_BRANCHES), _MOST_BRANCHES)
        branches = [
            f"WHEN {{0}} < {start + k + size} THEN {self._take(entries[k : k + size], start + k)}"
            for k in range(0, len(entries), size)
        ]
        return f"CASE {' '.join(branches)} END"

    def _key(self, key: float | str) -> str:
        return self._literal(key)

    def _find(self, keys: Sequence[Any]) -> str:
        branches = [f"WHEN {self._key(key)} THEN {k}" for k, key in enumerate(keys, 1)]
        return f"CAST(CASE {{0}} {' '.join(branches)} ELSE 0 END AS DOUBLE PRECISION)"

    def _count_reached(self, edges: Sequence[float]) -> str:
        branches = [f"WHEN {{0}} < {self.number(edge)} THEN {k}" for k, edge in enumerate(edges)]
        last = f"WHEN {{0}} IS NOT NULL THEN {len(edges)}"
        return f"CAST(CASE {' '.join(branches)} {last} END AS DOUBLE PRECISION)"

    def template(self, node: Node) -> str:
        setting: Any = node.setting
        places = [f"{{{k}}}" for k in range(len(node.operands))]
        match node.operation:
            case "constant":
                return self.number(setting)
            case "column":
                return _without_placeholders(f"source.{self.identifier(setting)}")
            case "sum":
                return f"({' + '.join(places)})"
            case "all":
                return f"({' AND '.join(places)})"
            case "polynomial":
                horner = places[-1]
                for coefficient in places[-2:0:-1]:
                    horner = f"({horner} * {{0}} + {coefficient})"
                return horner
            case "take":
                return self._take(setting)
            case "find":
                return self._find(setting)
            case "count_reached":
                return self._count_reached(setting)
            case "substring":
                return f"SUBSTR({{0}}, {setting[0]}, {setting[1]})"
            case "replace":
                return f"REPLACE({{0}}, {', '.join(map(self._literal, setting))})"
            case "/" if node.operands[1].constant:
                return "({0} / {1})"
        return self.templates[node.operation].replace("{inf}", self.infinity)


class DuckDB(Dialect):
    templates: ClassVar[dict[str, str]] = Dialect.templates | {
        "read_text": '(CAST({0} AS TEXT) COLLATE "binary")'
    }

    def _list(self, values: Sequence[Any]) -> str:
        if isinstance(values[0], str):
            return f"[{', '.join(map(self._literal, values))}]"
        # One string is parsed more quickly than a literal for each number.
        return f"CAST('[{','.join(map(repr, values))}]' AS DOUBLE[])"

    def _take(self, entries: Sequence[float], start: int = 0) -> str:
        return f"LIST_EXTRACT({self._list(entries)}, CAST({{0}} AS INTEGER) + 1)"

    def _find(self, keys: Sequence[Any]) -> str:
        return f"CAST(COALESCE(LIST_POSITION({self._list(keys)}, {{0}}), 0) AS DOUBLE)"


class SQLite(Dialect):
    spelling = "sqlite"
    most_columns = 2000
    fence = " LIMIT -1 OFFSET 0"
    infinity = "9e999"
    null = "NULL"
    templates: ClassVar[dict[str, str]] = Dialect.templates | {
        # A cast alone would read any text as 0. The comparison holds only if all of it is a number.
        "read_number": "CASE WHEN CAST({0} AS NUMERIC) = {0} THEN CAST({0} AS REAL) "
        "WHEN {0} IS NOT NULL THEN {inf} END",
        "read_text": "(CAST({0} AS TEXT) COLLATE BINARY)",
        # SQLite turns every NaN into NULL by itself.
        "nan_to_null": "{0}",
    }

    def text(self, text: str) -> str:
        return " || CHAR(0) || ".join(map(self._quote, text.split("\0")))

    def _literal(self, value: float | str) -> str:
        # SQLite 3.40 misread the last bit of 1 decimal in 40,000, which would spoil a comparison.
        # So a fraction is written as a whole number times a power of 2.
        if isinstance(value, str) or not math.isfinite(value) or value.is_integer():
            return super()._literal(value)
        numerator, denominator = value.as_integer_ratio()
        return f"({numerator} * POWER(2, {1 - denominator.bit_length()}))"

    def _key(self, key: float | str) -> str:
        # SQLite compares each constant of a query with all the earlier ones, which took over a
        # minute for 20,000 levels. A key that mentions a column does not count as a constant.
        return f"IFNULL({self._literal(key)}, {{0}})"

    def template(self, node: Node) -> str:
        if node.operation not in ("<", "<=", "="):
            return super().template(node)
        sides = [
            f"{{{k}}}" if operand.constant is None else self._literal(operand.constant)
            for k, operand in enumerate(node.operands)
        ]
        return super().template(node).format(*sides)


def _guarded_product(operator: str, log_operator: str, at_zero: str) -> str:
    """Write a product or a quotient that becomes 0 or infinity where it leaves the doubles."""
    log_size = f"LN(ABS({{0}})) {log_operator} LN(ABS({{1}}))"
    return (
        f"CASE WHEN {{1}} = 0 THEN {at_zero} "
        f"WHEN {{0}} = 0 OR (ABS({{0}}) BETWEEN 1e-150 AND 1e150 AND ABS({{1}}) BETWEEN 1e-150 "
        f"AND 1e150) THEN {{0}} {operator} {{1}} WHEN {log_size} < {_LEAST_LOG} THEN 0 "
        f"WHEN {log_size} > {_MOST_LOG} THEN SIGN({{0}}) * SIGN({{1}}) * {{inf}} "
        f"ELSE {{0}} {operator} {{1}} END"
    )


class Postgres(Dialect):
    """PostgreSQL raises an error at an overflow or an underflow, so those are tested for first."""

    spelling = "postgres"
    most_columns = 1600
    ignores_case = False
    fence = " OFFSET 0"
    infinity = "'Infinity'::float8"
    null = "NULL::float8"
    templates: ClassVar[dict[str, str]] = Dialect.templates | {
        # A boolean cannot be cast to a double, so a column of unknown type must pass through text.
        "read_number": "NULLIF(CASE "
        "WHEN pg_typeof({0}) IN ('float8', 'int2', 'int4', 'int8', 'numeric') "
        "THEN {0}::text::float8 WHEN pg_typeof({0}) = 'float4'::regtype THEN {0}::text::float4 "
        "WHEN {0}::text = 'true' THEN 1 WHEN {0}::text = 'false' THEN 0 "
        "WHEN {0}::text ~ '^ *[-+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][-+]?[0-9][0-9]?)? *$' "
        "THEN {0}::text::float8 WHEN {0}::text IS NOT NULL THEN {inf} END, 'NaN')",
        "read_text": '({0}::text COLLATE "C")',
        "nan_to_null": "NULLIF({0}, 'NaN')",
        "*": _guarded_product("*", "+", "{0} * {1}"),
        "/": _guarded_product("/", "-", "{0} * {inf}"),
        "exp": f"CASE WHEN {{0}} < {_LEAST_LOG} THEN 0 WHEN {{0}} > {_MOST_LOG} "
        "THEN {0} + {inf} ELSE EXP({0}) END",
        "power": "CASE WHEN {0} = 0 AND {1} < 0 THEN {inf} "
        "WHEN {0} < 0 AND {1} <> FLOOR({1}) THEN NULL "
        "WHEN {0} = 0 OR ABS({1}) < 1e-100 THEN POWER({0}, {1}) "
        f"WHEN LN(ABS({{0}})) * SIGN({{1}}) < {_LEAST_LOG} / ABS({{1}}) THEN 0 "
        f"WHEN LN(ABS({{0}})) * SIGN({{1}}) > {_MOST_LOG} / ABS({{1}}) "
        "THEN POWER(SIGN({0}), {1}) * {inf} ELSE POWER({0}, {1}) END",
    }

    def text(self, text: str) -> str:
        if "\0" in text:
            # PostgreSQL cannot store this character, so no cell has the level.
            return "NULL"
        if "\\" not in text:
            return self._quote(text)
        # An escape string means the same under either setting of standard_conforming_strings.
        return "E'" + "\\\\".join(self._quote(part)[1:-1] for part in text.split("\\")) + "'"

    def _finite_number(self, value: float) -> str:
        return f"{value!r}::float8"

    def _array(self, values: Sequence[Any]) -> str:
        if isinstance(values[0], str):
            return f"ARRAY[{', '.join(map(self._literal, values))}]::text[]"
        return _without_placeholders(f"'{{{','.join(map(repr, values))}}}'::float8[]")

    def _take(self, entries: Sequence[float], start: int = 0) -> str:
        return f"({self._array(entries)})[({{0}})::int + 1]"

    def _find(self, keys: Sequence[Any]) -> str:
        return f"COALESCE(ARRAY_POSITION({self._array(keys)}, {{0}}), 0)::float8"

    def template(self, node: Node) -> str:
        factor = node.operands[1].constant if node.operation in ("*", "/") else None
        if not factor or not math.isfinite(factor):
            return super().template(node)
        # A constant factor can take a number out of range on one side only.
        scale = abs(factor) if node.operation == "*" else 1 / abs(factor)
        plain = f"ELSE {{0}} {node.operation} {{1}} END"
        if scale <= 1:
            return f"CASE WHEN ABS({{0}}) < {self.number(math.ulp(0) / scale)} THEN 0 {plain}"
        limit = self.number(sys.float_info.max / scale)
        infinity = self.number(math.copysign(math.inf, factor))
        return f"CASE WHEN ABS({{0}}) >= {limit} THEN {{0}} * {infinity} {plain}"


_DIALECTS = {"duckdb": DuckDB, "sqlite": SQLite, "postgres": Postgres}


def make_dialect(name: object) -> Dialect:
    if not isinstance(name, str) or not name.isalnum():
        raise ValueError(f"dialect must be a name, such as 'duckdb' or 'postgres'; got {name!r}.")
    return _DIALECTS.get(name, Dialect)(name)
