import ast
from graphlib import TopologicalSorter
from pathlib import Path

import bids_sift

PACKAGE = Path(bids_sift.__file__).parent
LAYERS = [
    "cli",
    "demo",
    "api",
    "stages",
    "execution",
    "interfaces",
    "steps",
    "reports",
    "store",
    "scans",
    "labels",
    "dataset",
    "inference",
    "similarity",
    "registration",
    "keypoints",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_point_one_way_and_the_lower_layers_know_no_bids_or_nipype():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS) - {"api"}
    for depth, layer in enumerate(LAYERS):
        for path in (PACKAGE / layer).glob("*.py"):
            for top, *rest in imports(path):
                assert not (top == "bids_sift" and set(rest[:1]) & set(LAYERS[:depth])), path
                assert not (top == "bids" and depth >= LAYERS.index("inference")), path
                assert not (top == "nipype" and depth >= LAYERS.index("steps")), path


def test_no_modules_import_each_other_in_a_circle_or_by_an_old_name():
    modules = {f"{path.parent.name}.{path.stem}": path for path in PACKAGE.glob("*/*.py")}
    needs = {
        name: {".".join(rest[:2]) for top, *rest in imports(path) if top == "bids_sift"}
        for name, path in modules.items()
    }
    assert not set().union(*needs.values()) & set(bids_sift.moved.MOVED)
    assert set(TopologicalSorter(needs).static_order()) >= set(modules)


def test_the_package_says_that_it_is_typed():
    assert (PACKAGE / "py.typed").is_file()
