"""The documentation runs, and the architecture holds."""

import ast
import re
import runpy
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import dispreg

ROOT = Path(__file__).parent.parent
PAGES = [p for p in [ROOT / "README.md", *ROOT.glob("docs/*.md")] if "```python" in p.read_text()]
LAYERS = [
    {"_typing", "_kernels", "_checks", "_special", "_caching", "_parallel", "exceptions"},
    {"_data", "_linalg", "_distributions", "_workers"},
    {"families", "penalties", "terms"},
    {"_objective"},
    {"_solver"},
    {"_selection"},
    {"_smoothing"},
    {"_inference"},
    {"_persistence"},
    {"_estimators"},
    {"metrics"},
    {"plotting"},
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    assert blocks
    exec("\n".join(blocks), {"__name__": "__main__"})


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("path", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda p: p.name)
def test_examples_run_and_find_a_varying_dispersion(path):
    model = runpy.run_path(str(path))["model"]
    assert model.converged_
    assert model.dispersion_support_.any()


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
