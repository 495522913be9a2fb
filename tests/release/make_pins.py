"""Write the two pins of a release. Run it as a script, with that release first on ``PYTHONPATH``.

``NAME-outputs.tar.xz`` is an output folder of simulated scans, less its pages and larger pictures.
``NAME-interface.json`` lists the public names with their parameters, and the flags of every command.
"""

import ast
import inspect
import json
import pkgutil
import tarfile
import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np
from bids_sift.dataset.images import save_image

import bids_sift
from bids_sift.cli.main import main
from bids_sift.cli.parser import COMMANDS, app_parser, command_parser
from bids_sift.demo.brains import Individual, Simulator, scan
from bids_sift.files import write_json
from bids_sift.keypoints.blur import gaussian_blur
from bids_sift.keypoints.volume import Volume

#: Who each (participant, session) shows: sub-02 and sub-03 are one person.
PEOPLE = {("01", "1"): 1, ("01", "2"): 1, ("02", "1"): 2, ("03", "1"): 2}
_LEFT_OUT = (".html", ".png", "_blobs.jpg", "_outlines.jpg")


def pinned_scan(simulator, person, seed):
    """A scan that is smooth, so that it has few keypoints and its pictures are small."""
    image = scan(simulator.brain(Individual({person: 1.0}, 0.8)), seed)
    return Volume((gaussian_blur(image.data, 1.5) * (image.data > 0)).astype(np.int16), image.affine)


def parameters(function):
    """Each parameter as [name, kind, whether it is required]."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # an exception class
        return None
    return [[p.name, p.kind.name, p.default is p.empty] for p in found]


def _defined(body):
    for node in body:
        targets = getattr(node, "targets", [getattr(node, "target", node)])
        for target in targets:
            for part in getattr(target, "elts", [target]):
                name = getattr(part, "name", getattr(part, "id", "_"))
                if not name.startswith("_"):
                    yield name, node


def _names(module):
    names = dict.fromkeys(getattr(module, "__all__", ()))
    for name, node in _defined(ast.parse(inspect.getsource(module)).body):
        value = getattr(module, name)
        names[name] = parameters(value) if isinstance(node, ast.FunctionDef | ast.ClassDef) else None
        for member, inner in _defined(node.body if isinstance(node, ast.ClassDef) else ()):
            if isinstance(inner, ast.FunctionDef):
                method = getattr(value, member)
                names[f"{name}.{member}"] = parameters(method) if callable(method) else None
    return {name: found for name, found in names.items() if name != "log"}


def flags():
    """By command, each flag or positional argument with its number of values and its choices."""
    parsers = {"app": app_parser()} | {command: command_parser(command) for command in COMMANDS}
    return {
        command: {
            flag: [action.nargs, list(action.choices or ())]
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for command, parser in parsers.items()
    }


def _write_outputs(path):
    with tempfile.TemporaryDirectory() as folder:
        bids, out, simulator = Path(folder, "bids"), Path(folder, "out"), Simulator()
        write_json(bids / "dataset_description.json", {"Name": "pinned", "BIDSVersion": "1.10.0"})
        for (label, session), person in PEOPLE.items():
            name = f"sub-{label}/ses-{session}/anat/sub-{label}_ses-{session}_T1w.nii.gz"
            save_image(pinned_scan(simulator, person, int(label + session)), bids / name)
        assert main([str(bids), str(out), "participant", "group"]) == 0
        with tarfile.open(path, "w:xz") as archive:
            archive.add(out, "out", filter=lambda member: None if member.name.endswith(_LEFT_OUT) else member)


if __name__ == "__main__":
    here = Path(__file__).parent
    modules = [found.name for found in pkgutil.walk_packages(bids_sift.__path__, "bids_sift.")]
    listed = {name: _names(import_module(name)) for name in ["bids_sift", *modules] if "__main__" not in name}
    sections = [
        f'"{title}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in content.items()) + "\n}"
        for title, content in (("names", listed), ("flags", flags()))
    ]
    (here / f"{bids_sift.__version__}-interface.json").write_text("{" + ",\n".join(sections) + "}\n")
    _write_outputs(here / f"{bids_sift.__version__}-outputs.tar.xz")
