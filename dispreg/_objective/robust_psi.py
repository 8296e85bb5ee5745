"""The robustness weights that ``psi`` can name, each described once."""

from typing import NamedTuple

from dispreg._kernels import robust
from dispreg._kernels.robust import Curve
from dispreg._typing import Floats


class PsiKind(NamedTuple):
    """A kind of psi is a pair of weight curves, with what the fit must know about them."""

    # The summary calls the weights by this title.
    title: str
    # The first curve weights the mean's score, and the second the dispersion's.
    curves: tuple[Curve, Curve]
    # The tuning constant is about this multiple of Huber's at equal efficiency.
    constant_per_huber: float
    # The efficiency at this constant is below any that may be asked for, so a search starts here.
    least_constant: float


PSI_KINDS = {
    "tukey": PsiKind("Tukey", (Curve.BISQUARE, Curve.BISQUARE), 2.5, 1.0),
    "huber": PsiKind("Huber", (Curve.HUBER, Curve.HUBER_SQUARED), 1.0, 0.1),
    # From an efficiency of 0.7 up the dispersion decides the constant. Its curve is the same as
    # under "huber", and therefore so is the constant.
    "huber_squared": PsiKind("Squared Huber", (Curve.HUBER_SQUARED, Curve.HUBER_SQUARED), 1.0, 0.1),
}


class Psi(NamedTuple):
    """Psi is a name in ``PSI_KINDS``, with the tuning constants of the mean and the dispersion."""

    name: str
    constants: tuple[float, float]

    @property
    def kind(self) -> PsiKind:
        return PSI_KINDS[self.name]

    @property
    def curves(self) -> tuple[Curve, Curve]:
        return self.kind.curves

    def weights(self, residuals: Floats) -> Floats:
        """Return two rows: each residual's weight for the mean, and for the dispersion."""
        return robust.weights(residuals, self.curves, self.constants)

    def converted_to(self, name: str) -> "Psi":
        """Return the weights of the named kind that have about the same efficiency."""
        if name == self.name:
            return self
        factor = PSI_KINDS[name].constant_per_huber
        mean, dispersion = (c / self.kind.constant_per_huber * factor for c in self.constants)
        return Psi(name, (mean, dispersion))

    def monotone(self) -> "Psi":
        """Return Huber's weights, under which the mean's score never falls as a residual grows."""
        return self.converted_to("huber")
