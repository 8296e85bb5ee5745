"""The family for successes whose chance varies from row to row as a beta variable."""

from collections.abc import Iterable

import numpy as np
from scipy.optimize import elementwise

from dispreg._checks import CLOSED_UNIT
from dispreg._distributions.base import Distribution
from dispreg._distributions.links import PROPORTION_LINKS
from dispreg._distributions.tabulated import TabulatedLaw
from dispreg._special import log_excess, stirling_remainder
from dispreg._typing import Floats, PerRow
from dispreg.families._base import Family, LikelihoodTerms, cubic_barrier
from dispreg.families._counts import Binomial
from dispreg.families._jet import Jet
from dispreg.families._shaped import as_terms, location_and_log_phi

# The beta-binomial is the binomial where phi times the trials is below this value. Where phi is
# above its inverse, the trials of a row all succeed or all fail.
_LIMIT = 1e-7
# The likelihood is flat at both limits, so a barrier this low stops phi and biases nothing.
_BARRIER_HEIGHT = 1e-8
# The beta-binomial's mass is computed as a departure from this family's.
_BINOMIAL = Binomial()


def _log_rising(log_a: Jet, count: PerRow) -> Jet:
    """Return log(a (a + 1) ... (a + count - 1) / a^count), accurately even for large a."""
    a, count = np.broadcast_arrays(np.exp(log_a.value), count)
    total = a + count
    share = a / total
    excess = a * log_excess(total, a, count)
    of_total = stirling_remainder(total)
    of_a = stirling_remainder(a)
    first = count / (2 * total) - excess + share * of_total[1] - of_a[1]
    second = first + count * (count - 0.5 - share / 2) / total + share**2 * of_total[2] - of_a[2]
    value = (count - 0.5) * np.log1p(count / a) - excess + of_total[0] - of_a[0]
    return log_a.apply(value, first, second)


def _log_mass(count: Floats, mu: Jet, log_phi: Jet, trials: PerRow) -> Jet:
    """Return the log-mass less the binomial's constant. ``log_phi`` is that of one trial."""
    hits = _log_rising(mu.log() - log_phi, count)
    misses = _log_rising((1 - mu).log() - log_phi, trials - count)
    half, descent, curvature = _BINOMIAL._half_deviance(
        *np.broadcast_arrays(count / trials, mu.value)
    )
    binomial = mu.apply(np.log(trials) / 2 - trials * half, trials * descent, -trials * curvature)
    return binomial + hits + misses - _log_rising(-log_phi, trials)


class BetaBinomial(Family):
    """Successes over trials, whose chance is beta with mean ``mu`` and precision ``1 / phi``.

    ``var_weights`` gives the trials. The variance is that of the binomial times
    ``1 + (trials - 1) * phi / (1 + phi)``.
    """

    links = PROPORTION_LINKS
    response_range = CLOSED_UNIT
    range_advice = Binomial.range_advice
    needs_var_weights = True
    knows_information = False

    def likelihood_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms:
        trials = self.row_var_weights
        phi = phi * trials
        variance = mu * (1 - mu)
        inflation = (1 + trials * phi) / (1 + phi)
        # This guess at the information on log(phi) is exact as phi goes to 0, and of the right size
        # elsewhere.
        on_dispersion = np.maximum(1 - 1 / trials, 0) * (trials * phi / (1 + trials * phi)) ** 2
        on_dispersion /= 2 + 2 * phi / (variance * (1 + trials * variance))
        mass = _log_mass(y * trials, *location_and_log_phi(mu, phi), trials)
        return as_terms(mass, 2, (trials / (variance * inflation), 0.0, on_dispersion))

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        return _BINOMIAL.log_constant(y, var_weights)

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        def log_mass(count: Floats, mu: Floats, phi: Floats, trials: Floats) -> Floats:
            mass = _log_mass(count, Jet(mu), Jet(np.log(phi)), trials).value
            return mass + self.log_constant(count / trials, trials)

        lattice = _BINOMIAL._lattice()
        return TabulatedLaw(log_mass, lattice, mu, phi * var_weights, var_weights, 1 / var_weights)

    def best_mu(self, y: Floats, phi: Floats) -> Floats:
        def score(mu: Floats, y: Floats, phi: Floats, trials: Floats) -> Floats:
            return self.with_var_weights(trials).likelihood_terms(y, mu, phi).score[0]

        root = elementwise.find_root(score, (1e-12, 1 - 1e-12), args=(y, phi, self.row_var_weights))
        return np.where(root.success, root.x, self.response_range.clip_inside(y))

    def special_cases(self) -> Iterable[tuple[Family, bool]]:
        return [(Binomial(), True)]

    def _depths(self, phi: Floats) -> Floats:
        """Return how far one trial's log(phi) is below its lower limit, and above its upper one."""
        log_phi = np.log(phi * self.row_var_weights)
        return np.array([-log_phi - np.log(self.row_var_weights), log_phi]) + np.log(_LIMIT)

    def barrier_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms | None:
        below, above = np.maximum(self._depths(phi), 0)
        depth = below + above
        if not depth.any():
            return None
        return cubic_barrier(depth, (0.0, np.sign(above - below)), _BARRIER_HEIGHT)

    def response_warning(self, y: Floats, var_weights: PerRow, is_fixed: bool) -> str | None:
        if not is_fixed and np.max(var_weights) <= 1:
            raise ValueError(
                "The BetaBinomial family needs each row's trials as var_weights, and more than one "
                "in some rows. For y of 0 or 1 use 'binomial'; for a proportion not from counts, "
                "'beta' or 'inflated_beta'."
            )
        return _BINOMIAL.response_warning(y, var_weights, True)

    def fit_warning(self, y: Floats, mu: Floats, phi: Floats, weights: Floats) -> str | None:
        limits = "lower limit, the binomial", "upper limit, all or none"
        for depth, limit in zip(self._depths(phi), limits, strict=True):
            if n_rows := np.count_nonzero(depth > -np.log(100)):
                return (
                    f"The dispersion is at its {limit}, in {n_rows} of {y.size} rows, so its "
                    "coefficients mean little."
                )
        return None

    def row_dispersions(self, y: Floats, mu: Floats) -> Floats:
        trials = self.row_var_weights
        return np.maximum((y - mu) ** 2 / (mu * (1 - mu)) - 1 / trials, 0.1 / trials) / trials
