"""A graph becomes a chain of SELECTs, in which a value that is used twice is a column."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from string import Formatter

from dispreg._export.dialects import Dialect
from dispreg._export.graph import Node, in_order, merge_duplicates

# An expression that is nested this deeply becomes a column. Before version 3.46, SQLite's parser
# has a stack of 100 entries, of which a nested CASE takes up to five.
_DEEPEST_NESTING = 8
# These operations always become columns. Those that read the table must be in the first step. A sum
# or a conjunction is computed early, so that its many operands need not be passed on.
_ALWAYS_COLUMNS = frozenset({"read_number", "read_text", "copy", "sum", "all"})
# These operations are repeated in the text if they act on columns or their absolute values. As
# columns themselves, the checks of the inputs would double the width of a step.
_REPEATABLE = frozenset({"abs", "<", "<=", "=", "is_null"})


class _Plan:
    """A plan says which nodes are columns, and the step at which each is computed."""

    def __init__(self, roots: Sequence[Node], dialect: Dialect) -> None:
        self._templates = {node: dialect.template(node) for node in in_order(roots)}
        n_uses = Counter(roots)
        for node, template in self._templates.items():
            places = (place for _, place, _, _ in Formatter().parse(template) if place)
            n_uses.update(node.operands[int(place)] for place in places)
        self.names: dict[Node, str] = {}
        self.step_of: dict[Node, int] = {}
        # This has the columns that each node's expression refers to.
        self.inputs: dict[Node, set[Node]] = {}
        nesting: dict[Node, int] = {}
        for node in self._templates:
            inlined = [operand for operand in node.operands if operand not in self.names]
            self.inputs[node] = set(node.operands).difference(inlined)
            self.inputs[node].update(*(self.inputs[operand] for operand in inlined))
            nesting[node] = 1 + max((nesting[operand] for operand in inlined), default=0)
            is_cheap = node.operation in _REPEATABLE and all(
                operand.operation == "abs" and nesting[operand] == 1
                for operand in inlined
                if operand.operands
            )
            is_needed = (n_uses[node] > 1 and not is_cheap) or nesting[node] >= _DEEPEST_NESTING
            if node.operands and (is_needed or node.operation in _ALWAYS_COLUMNS):
                self.names[node] = f"v{len(self.names)}"
                self.step_of[node] = 1 + max(
                    map(self.step_of.__getitem__, self.inputs[node]), default=0
                )

    def expression(self, node: Node) -> str:
        return self._templates[node].format(*map(self.reference, node.operands))

    def reference(self, node: Node) -> str:
        return self.names.get(node) or self.expression(node)

    def select_lists(self, roots: Sequence[Node]) -> list[list[str]]:
        """List each step's columns: those it computes, and those that a later step still needs."""
        computed_at = defaultdict(list)
        for node, step in self.step_of.items():
            computed_at[step].append(node)
        needed = set().union(
            *({root} if root in self.names else self.inputs[root] for root in roots)
        )
        lists = []
        for step in sorted(computed_at, reverse=True):
            needed.difference_update(computed_at[step])
            passed_on = sorted(self.names[node] for node in needed)
            computed = [
                f"{self.expression(node)} AS {self.names[node]}" for node in computed_at[step]
            ]
            lists.append(passed_on + computed)
            needed.update(*(self.inputs[node] for node in computed_at[step]))
        return lists[::-1]


def write_query(columns: Sequence[tuple[str, Node]], table: Sequence[str], dialect: Dialect) -> str:
    """Write one SELECT of some named values. ``table`` has the parts of the table's name."""
    roots = merge_duplicates([node for _, node in columns])
    plan = _Plan(roots, dialect)
    # A step with the table's own name would hide the table.
    prefix = "stage" if table[-1].lower().startswith("step") else "step"
    source = f"{'.'.join(map(dialect.identifier, table))} AS source"
    steps = []
    for number, select_list in enumerate(plan.select_lists(roots) or [["1 AS v0"]], 1):
        if len(select_list) > dialect.most_columns:
            raise ValueError(
                f"This model cannot be exported to {dialect.name}: a step of the query needs "
                f"{len(select_list)} columns, and the limit is {dialect.most_columns}. Use fewer "
                "terms, random_effects=False or another dialect."
            )
        body = ",\n    ".join(select_list)
        steps.append(
            f"{prefix}{number} AS (\n  SELECT\n    {body}\n  FROM {source}{dialect.fence})"
        )
        source = f"{prefix}{number}"
    names = [dialect.identifier(name) for name, _ in columns]
    results = [f"{plan.reference(root)} AS {name}" for root, name in zip(roots, names, strict=True)]
    chain = ",\n".join(steps)
    return dialect.finish(
        f"SELECT {', '.join(names)} FROM (\nWITH {chain}\n"
        f"SELECT {', '.join(results)} FROM {source}\n) AS predictions"
    )
