"""Compiled loops. They release the GIL and know nothing of the model."""

from importlib.util import find_spec

if find_spec(f"{__name__}.products") is None:
    raise ImportError(
        "dispreg is being imported from a source folder whose kernels are not built. Run Python "
        "from another folder, or build them in place with `pip install -e .`."
    )
