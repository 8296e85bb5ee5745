"""Run the manual's code, and rewrite the output and the pictures that follow each block.

python docs/remake.py [page ...]

The pricing example reads docs/data/policies.csv, which is not in the repository. That page says how
to make the file, and is left as it is without it.
"""

import contextlib
import io
import re
import runpy
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import matplotlib
from matplotlib import pyplot

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
POLICIES = ROOT / "docs" / "data" / "policies.csv"
BLOCK = re.compile(
    r"```(?:python\n(?P<code>.*?)|sh\npython (?P<script>docs/examples/\w+\.py)\n)```\n"
    r"(?:\n```text\n(?P<output>.*?)```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<picture>[^)]+)\))?",
    re.DOTALL,
)


def run(text: str) -> Iterator[tuple[re.Match[str], str]]:
    """Run a page's blocks in order. Yield each with what it printed, while its figure is open."""
    names = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            if block["script"]:
                runpy.run_path(str(ROOT / block["script"]))
            else:
                exec(block["code"], names)
        yield block, re.sub(r" +\n", "\n", printed.getvalue())
        pyplot.close("all")


def needs_policies(text: str) -> bool:
    return f'read_csv("{POLICIES.name}")' in text


def remake(page: Path) -> None:
    """Rewrite one page's output and pictures."""
    text = page.read_text()
    outputs = []
    if needs_policies(text) and not POLICIES.exists():
        print(f"  left as it is, since {POLICIES.relative_to(ROOT)} is missing")
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if needs_policies(text):
            shutil.copy(POLICIES, folder)
        for block, printed in run(text):
            if block["output"] is not None:
                outputs.append((block.span("output"), printed))
            if block["picture"]:
                pyplot.savefig(page.parent / block["picture"], dpi=90, bbox_inches="tight")
    for (start, end), printed in reversed(outputs):
        text = text[:start] + printed + text[end:]
    if outputs:
        page.write_text(text)


if __name__ == "__main__":
    matplotlib.use("Agg")
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        print(page.relative_to(ROOT), flush=True)
        remake(page)
