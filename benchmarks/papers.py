"""Every study of the five papers, and the calibration study. Their tables go into the docs."""

import runpy
from pathlib import Path

if __name__ == "__main__":
    for name in ("selection", "smooth_ic", "splines", "robust", "calibration"):
        runpy.run_path(str(Path(__file__).with_name(f"{name}.py")), run_name="__main__")
