import ast
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import bids_sift

PACKAGE = Path(bids_sift.__file__).parent
#: From the top down. A module belongs to the longest name that it begins with.
LAYERS = [
    "cli",
    "demo",
    "api",
    "stages",
    "execution",
    "interfaces",
    "steps",
    "reports",
    "repair",
    "store",
    "intake",
    "scans",
    "labels",
    "dataset",
    "inference",
    "inference.prediction",
    "inference.kinship",
    "inference.cases",
    "inference.records",
    "inference.identity",
    "inference.cohort",
    "inference.graphs",
    "inference.statistics",
    "similarity",
    "similarity.volumes",
    "similarity.search",
    "similarity.edges",
    "registration",
    "keypoints",
]
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path.name != "__main__.py" and path != PACKAGE / "__init__.py"
}


@cache
def imports(module):
    """The full names of all that a module imports."""
    names = []
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names += (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            names += (alias.name for alias in node.names)
    return names


def longest(name, among):
    return max((one for one in among if f"{name}.".startswith(f"{one}.")), key=len, default=None)


def needs(module):
    own = (name.removeprefix("bids_sift.") for name in imports(module) if name.startswith("bids_sift."))
    return {longest(name, MODULES) for name in own} - {None}


def depth(module):
    """The modules at the top of the package are below all layers."""
    layer = longest(module, LAYERS)
    return LAYERS.index(layer) if layer else len(LAYERS)


def test_every_package_is_a_layer():
    assert {name for name, path in MODULES.items() if path.name == "__init__.py"} <= set(LAYERS)


def test_imports_point_one_way_and_the_lower_layers_know_no_bids_or_nipype():
    for module in MODULES:
        assert not [other for other in needs(module) if depth(other) < depth(module)], module
        libraries = {name.split(".")[0] for name in imports(module)}
        assert not (libraries & {"bids", "bidsschematools"} and depth(module) >= LAYERS.index("inference")), module
        assert not ("nipype" in libraries and depth(module) >= LAYERS.index("steps")), module


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: needs(module) for module in MODULES}
    assert set(TopologicalSorter(graph).static_order()) >= set(MODULES)


def test_the_package_says_that_it_is_typed():
    assert (PACKAGE / "py.typed").is_file()
