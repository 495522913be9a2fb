import ast
from pathlib import Path

import bids_sift

PACKAGE = Path(bids_sift.__file__).parent
LAYERS = [
    "cli",
    "demo",
    "api",
    "stages",
    "interfaces",
    "reports",
    "dataset",
    "inference",
    "similarity",
    "registration",
    "keypoints",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module.split(".")
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_point_one_way_and_the_lower_layers_know_no_bids_or_nipype():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS) - {"api"}
    for depth, layer in enumerate(LAYERS):
        for path in (PACKAGE / layer).glob("*.py"):
            for top, *rest in imports(path):
                assert not (top == "bids_sift" and set(rest[:1]) & set(LAYERS[:depth])), path
                assert not (top in ("bids", "nipype") and depth >= LAYERS.index("inference")), path
