"""Keeping a message's advice to the parameters that an estimator has.

The code below the estimators is shared, and words each cure as a sentence of its own.
"""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager

# The parameters that shared messages may advise, and that some estimator lacks.
_ADVISED = ("fit_intercept", "fixed_dispersion", "max_iter", "mean_link", "shape_features")


def without_foreign_advice(message: str, parameters: Collection[str]) -> str:
    """The message less the sentences after its first that name a parameter not among these."""
    lacking = [name for name in _ADVISED if name not in parameters]
    first, *rest = re.split(r"(?<=\.) (?=[A-Z])", message)
    return " ".join([first, *(text for text in rest if not any(name in text for name in lacking))])


@contextmanager
def errors_without_foreign_advice(parameters: Collection[str]) -> Iterator[None]:
    """Apply ``without_foreign_advice`` to any ValueError on its way out."""
    try:
        yield
    except ValueError as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (without_foreign_advice(error.args[0], parameters),)
        raise
