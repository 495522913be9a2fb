"""The Boutiques descriptor, made from the parser: ``bids_sift --bids-exec-spec > descriptor.json``."""

import argparse
import json
from pathlib import Path
from typing import Any

from bids_sift import __version__, errors
from bids_sift.settings import LEVELS

_NO_INPUTS = ("help", "version", "bids_exec_spec")
# Runners take a File for something that exists and must be made available, and these may be new.
_CREATED = ("output_dir", "work_dir")
_NUMBERS = ("int", "float")


def _kind(action: argparse.Action) -> dict[str, Any]:
    if action.nargs == 0:
        return {"type": "Flag"}
    if (name := getattr(action.type, "__name__", "")) in _NUMBERS:
        return {"type": "Number", "integer": name == "int"}
    return {"type": "File" if action.type is Path and action.dest not in _CREATED else "String"}


def _input(action: argparse.Action) -> dict[str, Any]:
    entry = {
        "id": action.dest,
        "name": action.dest.replace("_", " ").capitalize(),
        "description": action.help,
        **_kind(action),
        "optional": bool(action.option_strings),
        "value-key": f"[{action.dest.upper()}]",
    }
    if action.option_strings:
        entry["command-line-flag"] = next(flag for flag in action.option_strings if flag.startswith("--"))
    if action.nargs == "+":
        entry |= {"list": True, "min-list-entries": 1}
    if choices := LEVELS if action.dest == "analysis_level" else action.choices:
        entry["value-choices"] = list(choices)
    if action.nargs != 0 and action.default is not None:
        entry["default-value"] = action.default
    return entry


def _error_codes() -> list[dict[str, Any]]:
    meanings = {kind.exit_code: kind.__doc__ for kind in errors.BidsSiftError.__subclasses__()}
    meanings[3] = "There are findings, and --fail-on-findings was given."
    meanings[errors.BadDataError.exit_code] = "Some data cannot be used. The outputs of the other scans are written."
    return [{"code": code, "description": meanings[code]} for code in sorted(meanings)]


def _output(name: str, description: str, path: str, *, optional: bool) -> dict[str, Any]:
    entry = {"id": name, "name": name.replace("_", " ").capitalize(), "description": description}
    return entry | {"path-template": f"[OUTPUT_DIR]{path}", "optional": optional}


def descriptor_text(parser: argparse.ArgumentParser) -> str:
    """The descriptor of the BIDS App as JSON. Inputs are named as the parser names its values."""
    # Positional arguments come first, where no option that takes a list can swallow them.
    actions = sorted(parser._actions, key=lambda action: bool(action.option_strings))
    inputs = [_input(action) for action in actions if action.dest not in _NO_INPUTS]
    descriptor = {
        "name": parser.prog,
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(entry["value-key"] for entry in inputs)]),
        "container-image": {"type": "docker", "image": f"{parser.prog}:{__version__}"},
        "inputs": inputs,
        "output-files": [
            _output("derivatives_folder", "A BIDS derivatives dataset.", "", optional=False),
            _output("group_report", "The group level's report.", "/group.html", optional=True),
            _output("findings", "The group level's findings.", "/group/findings.tsv", optional=True),
        ],
        "error-codes": _error_codes(),
        "suggested-resources": {"cpu-cores": 2, "ram": 4},
        "tags": {"domain": ["neuroinformatics", "mri"], "application-type": "bids"},
    }
    return json.dumps(descriptor, indent=2) + "\n"
