"""Measuring in a process of its own, on one BLAS thread. Memory needs Linux."""

import json
import os
import subprocess
import sys
from pathlib import Path

ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}


def can_import(package, python=sys.executable):
    code = f"import importlib.util, sys; sys.exit(not importlib.util.find_spec({package!r}))"
    return not subprocess.run([python, "-c", code]).returncode


def in_new_process(script, *arguments, python=sys.executable):
    """The JSON that the script prints last."""
    command = [python, script, *arguments]
    return json.loads(
        subprocess.check_output(command, env=os.environ | ONE_THREAD).splitlines()[-1]
    )


def memory(field):
    """In bytes: "VmRSS" is the present use, and "VmHWM" its peak."""
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def forget_peak_memory():
    Path("/proc/self/clear_refs").write_text("5")
