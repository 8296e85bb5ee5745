"""The user's description of a smooth term."""

from dataclasses import KW_ONLY, dataclass

from dispreg._checks import NON_NEGATIVE, REAL, check_integer, check_number, check_option, is_auto

MOST_BASIS_FUNCTIONS = 1000


@dataclass(frozen=True)
class Spline:
    """A smooth function of one column, for ``mean_features`` or ``dispersion_features``.

    The function averages zero over the training rows. Beyond its bounds it keeps the value it
    has there, unless it is cyclic.

    Parameters
    ----------
    column : str or int
        The column of X.
    n_basis : int, default=20
        The number of basis functions. It is lowered to the column's number of distinct values.
    degree : int, default=3
        The degree of the B-splines.
    penalty_order : int, default=2
        The order of the differences of their coefficients that are penalised.
    smoothing : "auto" or float, default="auto"
        A number fixes the penalty: ``smoothing / 2`` times the roughness is taken off the
        log-likelihood. "auto" leaves it to the estimator's ``smoothing`` method.
    kind : {"pspline", "cyclic", "natural"}, default="pspline"
        "pspline" has B-splines, and its roughness is the sum of squared differences. "cyclic" is
        the same around a circle. "natural" is the natural cubic spline, whose roughness is the
        integrated squared second derivative.
    bounds : pair of float, default=None
        The interval that the basis covers; None takes the training range. A cyclic spline needs
        it: ``(0, 24)`` for hours, where 24 is 0 again.
    knots : {"auto", "uniform", "quantile"}, default="auto"
        Equally spaced knots, or knots at the column's quantiles. "auto" is "uniform" unless that
        leaves a quarter of the intervals between knots almost without data, as on a skewed
        column. For a natural spline it is "quantile".
    """

    column: str | int
    n_basis: int = 20
    degree: int = 3
    penalty_order: int = 2
    smoothing: str | float = "auto"
    _: KW_ONLY
    kind: str = "pspline"
    bounds: tuple[float, float] | None = None
    knots: str = "auto"

    def __post_init__(self) -> None:
        name = f"Spline({self.column!r})'s"
        check_option(f"{name} kind", self.kind, ("pspline", "cyclic", "natural"))
        check_option(f"{name} knots", self.knots, ("auto", "uniform", "quantile"))
        degree = check_integer(f"{name} degree", self.degree, 0)
        order = check_integer(f"{name} penalty_order", self.penalty_order, 0)
        least = 3 if self.kind == "natural" else max(degree, order, 1) + 1
        if check_integer(f"{name} n_basis", self.n_basis, least) > MOST_BASIS_FUNCTIONS:
            raise ValueError(f"{name} n_basis must be at most {MOST_BASIS_FUNCTIONS}.")
        if not is_auto(self.smoothing):
            check_number(f"{name} smoothing", self.smoothing, NON_NEGATIVE, "'auto' or ")
        if self.kind == "natural" and (degree, order) != (3, 2):
            raise ValueError(f"{name} degree and penalty_order must be 3 and 2 if it is natural.")
        if self.bounds is None and self.kind != "cyclic":
            return
        ends = list(self.bounds) if isinstance(self.bounds, tuple | list) else []
        ends = [check_number(f"{name} bounds", end, REAL) for end in ends]
        if len(ends) != 2 or not ends[0] < ends[1]:
            raise ValueError(
                f"{name} bounds must be (low, high), such as (0, 24) for a cycle of hours; "
                f"got {self.bounds!r}."
            )
