"""Export a fitted model, so that it predicts where Python does not run."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from dispreg._checks import check_flag
from dispreg._estimators.wrappers import unwrap
from dispreg._export.dialects import make_dialect
from dispreg._export.graph import Node, apply, in_order
from dispreg._export.outputs import output_columns
from dispreg._export.query import write_query
from dispreg._export.row import column_names
from dispreg._inference.fitted_model import FittedModel

__all__ = ["to_sql"]


def _refuse_transforming_steps(model: Any) -> None:
    if isinstance(model, Pipeline):
        for name, step in model.steps[:-1]:
            if step is not None and step != "passthrough":
                raise ValueError(
                    f"The Pipeline's step {name!r} ({type(step).__name__}) cannot be exported. "
                    "Export its last step, and give that a table of the transformed columns."
                )
        _refuse_transforming_steps(model[-1])
    elif isinstance(model, FrozenEstimator):
        _refuse_transforming_steps(model.estimator)
    elif hasattr(model, "best_estimator_"):
        _refuse_transforming_steps(model.best_estimator_)


def _fitted_model(model: Any) -> FittedModel:
    unwrapped = unwrap(model)
    if unwrapped.transformers:
        raise ValueError(
            "A TransformedTargetRegressor cannot be exported. Export its regressor_, and invert "
            "the transformation in your own SQL."
        )
    _refuse_transforming_steps(model)
    unwrapped.model.refuse_trees("to_sql", "the query would need a branch for each of their splits")
    return unwrapped.model


def _check_names(parameter: str, names: Any) -> list[str]:
    listed = list(names) if isinstance(names, Iterable) else [names]
    if not all(isinstance(name, str) and name for name in listed):
        raise ValueError(f"{parameter} must be a name or a list of names; got {names!r}.")
    return list(map(str, listed))


def _find_clash(names: Iterable[str], used: Collection[str], ignores_case: bool) -> list[str]:
    """Return some names that the database takes for the same, one of which is used, if any."""
    spellings = defaultdict(list)
    for name in names:
        # SQLite and DuckDB fold the case of ASCII letters only, as bytes do.
        spellings[name.encode().lower() if ignores_case else name.encode()].append(name)
    clashes = (same for same in spellings.values() if len(same) > 1)
    return next((same for same in clashes if any(name in used for name in same)), [])


def to_sql(
    model: Any,
    table: str | Sequence[str],
    dialect: str = "duckdb",
    *,
    keep: str | Sequence[str] = (),
    random_effects: bool = True,
) -> str:
    """Write a query that gives a fitted model's predictions for each row of a table.

    Missing values, unseen levels and values beyond the training range are treated as ``predict``
    treats them. A row that it would refuse gives NULL. This needs sqlglot, from the extra ``sql``.

    Parameters
    ----------
    model : estimator
        A fitted dispreg estimator, or a refitted search or a ``FrozenEstimator`` around one.
    table : str or sequence of str
        The table or view that has the columns of X. They are named ``x0``, ``x1``, ... if the model
        was fitted on an array. Dots separate a schema from a table, as in ``"sales.policies"``. If
        a name itself has a dot, give the parts as a list. Each part is quoted, so its case counts.
    dialect : str, default="duckdb"
        "duckdb", "sqlite" or "postgres". For any other dialect that sqlglot knows, sqlglot
        translates the query. Such a translation is untested, so compare it with ``predict``.
    keep : str or sequence of str, default=()
        Columns of the table to pass through unchanged, such as a key on which to join.
    random_effects : bool, default=True
        False sets every random effect to zero. The table then needs no grouping column.

    Returns
    -------
    str
        One ``SELECT``. Its columns are those in ``keep``, then ``prediction``, and then the keys of
        ``predict_parameters``: ``mu``, ``phi`` and any shape parameters.

    Raises
    ------
    ValueError
        If a part of the model has no form in SQL. The message names that part.

    Examples
    --------
    >>> import sqlite3
    >>> import dispreg
    >>> model = dispreg.JointMeanDispersionRegressor("poisson", penalty=None)
    >>> model = model.fit([[0], [0], [0], [1], [1], [1]], [1, 2, 3, 5, 6, 7])
    >>> database = sqlite3.connect(":memory:")
    >>> _ = database.execute("CREATE TABLE policies AS SELECT 17 AS id, 1 AS x0")
    >>> query = dispreg.export.to_sql(model, "policies", dialect="sqlite", keep=["id"])
    >>> database.execute(f"SELECT id, ROUND(prediction, 3) FROM ({query})").fetchall()
    [(17, 6.0)]
    >>> database.close()
    """
    writer = make_dialect(dialect)
    table_parts = _check_names("table", table.split(".") if isinstance(table, str) else table)
    if not table_parts:
        raise ValueError(f"table must be a name or a list of names; got {table!r}.")
    kept = _check_names("keep", [keep] if isinstance(keep, str) else keep)
    fitted = _fitted_model(model)
    if not check_flag("random_effects", random_effects):
        fitted = fitted.population
    columns = [(name, apply("copy", Node("column", setting=name))) for name in kept]
    columns += output_columns(fitted)
    names = [name for name, _ in columns]
    if clash := _find_clash(names, names, writer.ignores_case):
        raise ValueError(
            f"The query would have several columns of one name: {clash}. Leave one out of keep, or "
            "rename it in a view."
        )
    nodes = in_order(node for _, node in columns)
    read = {str(node.setting) for node in nodes if node.operation == "column"}
    if clash := _find_clash(column_names(fitted), read, writer.ignores_case):
        raise ValueError(
            f"The columns {clash} cannot be exported, since {dialect} takes names that differ only "
            "in case for the same. Rename one, and refit."
        )
    return write_query(columns, table_parts, writer)
