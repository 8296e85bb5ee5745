"""What a fit has to tell the user. A report can be added to, and nothing can be taken from it."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from sklearn.exceptions import ConvergenceWarning

# Messages that all the estimators share may advise these parameters, which some estimator lacks.
_ADVISED_PARAMETERS = ("fit_intercept", "fixed_dispersion", "max_iter", "mean_link")


def without_foreign_advice(message: str, parameters: Collection[str]) -> str:
    """The message less any later sentence that advises a parameter which is not among these."""
    lacking = [name for name in _ADVISED_PARAMETERS if name not in parameters]
    first, *later = re.split(r"(?<=\.) (?=[A-Z])", message)
    kept = [sentence for sentence in later if not any(name in sentence for name in lacking)]
    return " ".join([first, *kept])


@dataclass(frozen=True)
class Report:
    """``facts`` head the summary. ``failures`` say what did not converge, in order."""

    facts: tuple[str, ...] = ()
    warnings: tuple[Warning, ...] = ()
    failures: tuple[str, ...] = ()

    @classmethod
    def of_warnings(cls, *warnings: Warning | None) -> "Report":
        """A None stands for a check that found nothing."""
        return cls(warnings=tuple(warning for warning in warnings if warning is not None))

    @classmethod
    def of_failure(cls, failure: str | None) -> "Report":
        return cls(failures=() if failure is None else (failure,))

    def __add__(self, later: "Report") -> "Report":
        return Report(
            self.facts + later.facts,
            self.warnings + later.warnings,
            self.failures + later.failures,
        )

    def worded_warnings(self, parameters: Collection[str]) -> list[Warning]:
        """For an estimator with these parameters. One last ConvergenceWarning has every failure."""
        warnings = list(self.warnings)
        if self.failures:
            warnings.append(ConvergenceWarning(" ".join(dict.fromkeys(self.failures))))
        return [
            type(warning)(without_foreign_advice(str(warning), parameters)) for warning in warnings
        ]
