"""The saved keys of the inverse information of a part's random effects."""

from typing import Any

from scipy import sparse

from dispreg._linalg.effects import BlockInverse, EffectsInverse, SparseInverse
from dispreg._linalg.sparse_factor import FactorPattern, SparseFactor


def write_inverse(inverse: EffectsInverse) -> dict[str, Any]:
    """Return the key ``sparse_factor``, or else the keys ``blocks``, ``rest`` and ``coupling``."""
    if isinstance(inverse, SparseInverse):
        pattern = inverse.factor.pattern
        return {
            "sparse_factor": {
                "places": pattern.places,
                "starts": pattern.starts,
                "rows": pattern.rows,
                "entries": inverse.factor.entries,
            }
        }
    arrays = None
    if inverse.coupling is not None:
        matrix = sparse.csr_array(inverse.coupling)
        arrays = matrix.data, matrix.indices, matrix.indptr
    return {"blocks": inverse.blocks, "rest": inverse.rest, "coupling": arrays}


def read_inverse(tree: dict[str, Any]) -> EffectsInverse:
    if factor := tree.get("sparse_factor"):
        pattern = FactorPattern(factor["places"], factor["starts"], factor["rows"])
        return SparseInverse(SparseFactor(pattern, factor["entries"]))
    coupling = None
    if arrays := tree["coupling"]:
        coupling = sparse.csr_array(tuple(arrays), (arrays[2].size - 1, len(tree["rest"])))
    return BlockInverse(tree["blocks"], coupling, tree["rest"])
