"""The documentation runs, and the architecture holds."""

import ast
import re
import runpy
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from matplotlib import pyplot

import dispreg

ROOT = Path(__file__).parent.parent
MANUAL = runpy.run_path(str(ROOT / "docs" / "remake.py"))
PAGES = [page for page in MANUAL["PAGES"] if MANUAL["BLOCK"].search(page.read_text())]
LAYERS = [
    {"_typing", "_kernels", "_checks", "_special", "_caching", "_parallel", "_warn", "exceptions"},
    {"_data", "_linalg", "_distributions", "_workers"},
    {"families", "penalties", "terms", "_terms"},
    {"_objective"},
    {"_solver"},
    {"_selection"},
    {"_smoothing"},
    {"_inference"},
    {"_fitting"},
    {"_automatic"},
    {"_persistence"},
    {"_estimators"},
    {"metrics"},
    {"plotting"},
]


def words_and_numbers(text):
    number = r"-?\d+\.?\d*(?:e[-+]\d+)?"
    return re.sub(rf"{number}|\s", "", text), [float(found) for found in re.findall(number, text)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block, printed in MANUAL["run"](page.read_text()):
        words, numbers = words_and_numbers(block["output"] or "")
        assert words_and_numbers(printed) == (words, pytest.approx(numbers, rel=0.02, abs=0.011))
        if block["picture"]:
            assert pyplot.get_fignums()
            assert (page.parent / block["picture"]).is_file()


def test_every_display_is_pictured():
    blocks = [block for page in PAGES for block in MANUAL["BLOCK"].finditer(page.read_text())]
    code = "".join(block["code"] or "" for block in blocks if block["picture"])
    assert set(re.findall(r"plotting\.(\w+)", code)) == set(dispreg.plotting.__all__)


def test_imports_run_only_down_the_layers():
    level = {name: index for index, names in enumerate(LAYERS) for name in names}
    package = Path(dispreg.__file__).parent
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = level[path.relative_to(package).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("dispreg"):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert level[name] <= own, f"{path} imports {name}"


def test_no_modules_import_each_other_in_a_circle():
    package, imports = Path(dispreg.__file__).parent, {}
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        name = ".".join(path.relative_to(package.parent).with_suffix("").parts)
        nodes = [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)]
        imports[name.removesuffix(".__init__")] = {
            each for n in nodes for a in n.names for each in (n.module, f"{n.module}.{a.name}")
        }
    order = list(TopologicalSorter(imports).static_order())  # raises at a circle
    assert order.index("dispreg._solver.problem") < order.index("dispreg._solver.iterate")
