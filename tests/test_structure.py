"""The architecture holds: its layers, its private names, and its table of combinations."""

import ast
import inspect
import pickle
import re
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import dispreg
from dispreg import families
from dispreg._fitting.combinations import REFUSALS, Feature
from dispreg._fitting.report import Report
from dispreg._fitting.scores import has_robust_scores

PACKAGE = Path(dispreg.__file__).parent
TREES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text())
    for path in sorted(PACKAGE.rglob("*.py"))
    if path != PACKAGE / "__init__.py"
}
LAYERS = [
    {"_typing", "_kernels", "_checks", "_special", "_caching", "_parallel", "_warn", "exceptions"},
    {"_data", "_linalg", "_distributions", "_workers", "_defaults"},
    {"families", "penalties", "terms", "_terms"},
    {"_formulas"},
    {"_objective"},
    {"_solver"},
    {"_selection"},
    {"_smoothing"},
    {"_inference"},
    {"_fitting"},
    {"_boosting"},
    {"_automatic"},
    {"_persistence"},
    {"_export"},
    {"_estimators"},
    {"_effects"},
    {"effects", "export", "metrics"},
    {"plotting"},
]
MODULES = [dispreg, *(getattr(dispreg, name) for name in dispreg.__all__)]
PUBLIC_CLASSES = {
    getattr(module, name)
    for module in filter(inspect.ismodule, MODULES)
    for name in module.__all__
    if inspect.isclass(getattr(module, name))
}


def package_of(path):
    return path.parts[0].removesuffix(".py")


def own_imports(tree):
    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    return [node for node in nodes if node.module.startswith("dispreg")]


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def is_set_on_self(node):
    is_set = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
    return is_set and getattr(node.value, "id", None) == "self"


def test_imports_run_only_down_the_layers():
    level = {name: index for index, names in enumerate(LAYERS) for name in names}
    for path, tree in TREES.items():
        for node in own_imports(tree):
            for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                assert level[name] <= level[package_of(path)], f"{path} imports {name}"


def test_no_modules_import_each_other_in_a_circle():
    imports = {}
    for path, tree in TREES.items():
        name = ".".join(["dispreg", *path.with_suffix("").parts]).removesuffix(".__init__")
        imports[name] = {
            module
            for node in own_imports(tree)
            for alias in node.names
            for module in (node.module, f"{node.module}.{alias.name}")
        }
    order = list(TopologicalSorter(imports).static_order())  # This raises at a circle.
    assert order.index("dispreg._solver.problem") < order.index("dispreg._solver.iterate")


def test_no_package_imports_a_private_name_of_another():
    for path, tree in TREES.items():
        for node in own_imports(tree):
            _, *steps = node.module.split(".")
            if steps and steps[0] != package_of(path):
                names = [*steps[1:], *(alias.name for alias in node.names)]
                assert not any(map(is_private, names)), f"{path} imports {names}"


def test_no_package_reads_a_private_attribute_of_another():
    defined = defaultdict(set)
    for path, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined[package_of(path)].add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined[package_of(path)].add(node.id)
            elif is_set_on_self(node):
                defined[package_of(path)].add(node.attr)
    of_named_tuples = {"_replace", "_fields", "_asdict"}
    for path, tree in TREES.items():
        read = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        foreign = set(filter(is_private, read)) - defined[package_of(path)] - of_named_tuples
        assert not foreign, f"{path} reads {foreign}"


@pytest.mark.parametrize("cls", sorted(PUBLIC_CLASSES, key=repr), ids=lambda cls: cls.__name__)
def test_a_public_class_has_its_source(cls):
    assert f"class {cls.__name__}" in inspect.getsource(cls)


def test_public_values_survive_pickling_by_their_public_names():
    values = [families.Range(0, 1), families.Limit(1.0, 1, "far"), dispreg.Interaction("a", "b")]
    saved = pickle.dumps(values)
    assert pickle.loads(saved) == values
    assert b"dispreg.families:Limit" in saved
    assert not re.search(rb"dispreg\.(_checks|_terms|families\._)", saved)


def test_the_manual_lists_the_refused_combinations():
    by_first = defaultdict(list)
    for refusal in REFUSALS:
        by_first[refusal.first].append(refusal.second)
    rows = [f"| {first} | {'; '.join(seconds)} |" for first, seconds in by_first.items()]
    page = (Path(__file__).parent.parent / "docs" / "combinations.md").read_text()
    assert re.findall(r"^\|.*", page, re.MULTILINE)[2:] == rows


def test_the_refusal_of_a_robust_fit_names_the_families_that_it_takes():
    (refusal,) = (row for row in REFUSALS if row.second is Feature.FAMILY_WITHOUT_ROBUST_SCORES)
    taken = {name for name, make in families.BY_NAME.items() if has_robust_scores(make())}
    assert set(re.findall(r"'(\w+)'", refusal.message)) == taken


def test_a_report_keeps_every_failure_and_only_the_advice_that_can_be_followed():
    report = Report.of_failure("It ran out of steps. Raise max_iter.") + Report.of_failure("So.")
    assert (
        str(report.worded_warnings({"max_iter"})[0]) == "It ran out of steps. Raise max_iter. So."
    )
    assert str(report.worded_warnings(set())[0]) == "It ran out of steps. So."
