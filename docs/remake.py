"""Run the manual's code, and rewrite the output and the pictures that follow each block.

python docs/remake.py [page ...]
"""

import contextlib
import io
import re
import runpy
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import matplotlib
from matplotlib import pyplot

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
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


def remake(page: Path) -> None:
    """Rewrite one page's output and pictures."""
    text, outputs = page.read_text(), []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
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
