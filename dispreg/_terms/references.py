"""The reference levels from which a term's coefficients are measured."""

import numpy as np

from dispreg._terms.interaction import FittedInteraction, cell_name
from dispreg._terms.levels import Levels
from dispreg._terms.random import FittedRandomSlopes
from dispreg._terms.term import FittedTerm


def reference_names(term: FittedTerm) -> list[str]:
    """Name a term's reference levels in the way of its coefficients, such as "site[a]"."""
    factors = []
    if isinstance(term, Levels):
        factors = [term]
    elif isinstance(term, FittedInteraction | FittedRandomSlopes):
        factors = term.factors
    names = [factor.name(0) for factor in factors if factor.first]
    if isinstance(term, FittedInteraction) and not names and not term.is_coded[0]:
        # An interaction without its main effects is measured from its first cell.
        return [cell_name(factors, np.unravel_index(term.cells[0], term.shape))]
    return names
