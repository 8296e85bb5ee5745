"""What the families that are built on another family share."""

import copy
from collections.abc import Collection
from typing import Self

from dispreg._typing import PerRow
from dispreg.families._base import Family


class WrappingFamily(Family):
    """A family that passes the rows' ``var_weights`` and the freed shapes on to its ``base``."""

    needs_var_weights = True
    base: Family

    def _with_base(self, base: Family) -> Self:
        family = copy.copy(self)
        family.base = base
        return family

    def with_var_weights(self, var_weights: PerRow) -> Self:
        family = self._with_base(self.base.with_var_weights(var_weights))
        family.row_var_weights = var_weights
        return family

    def estimating(self, names: Collection[str]) -> Self:
        return self._with_base(self.base.estimating(names))
