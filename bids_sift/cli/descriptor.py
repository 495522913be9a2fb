"""Boutiques descriptors, made from the parsers: ``bids_sift [check | repair] --bids-exec-spec``.

A descriptor has one command line, so each of those commands has its own.
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bids_sift import __version__, errors
from bids_sift.settings import LEVELS

_NO_INPUTS = ("help", "version", "bids_exec_spec")
# Runners take a File for something that exists and must be made available, and these may be new.
_CREATED = ("output_dir", "output", "work_dir")
_NUMBERS = ("int", "float")
_SPEC_VERSION = "2.0"  # the draft execution specification has no number but that of its own example
_OTHERS = (
    "The commands check (DICOM and plain folders) and repair have descriptors of their own: "
    "bids_sift COMMAND --bids-exec-spec."
)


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
        "optional": not action.required,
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
    meanings[4] = "No case is open, but some scans could not be judged, and --fail-on-findings was given."
    meanings[errors.BadDataError.exit_code] = "Some data cannot be used. The outputs of the other scans are written."
    return [{"code": code, "description": meanings[code]} for code in sorted(meanings)]


def _output(name: str, description: str, path: str, *, optional: bool = True) -> dict[str, Any]:
    entry = {"id": name, "name": name.replace("_", " ").capitalize(), "description": description}
    return entry | {"path-template": path, "optional": optional}


def _outputs(command: str) -> list[dict[str, Any]]:
    if command == "repair":
        return [_output("journal", "What --undo needs to take a repair back.", "[BIDS_DIR]/code/bids_sift")]
    folder = "[OUTPUT]" if command == "check" else "[OUTPUT_DIR]"
    return [
        _output("derivatives_folder", "A BIDS derivatives dataset.", folder, optional=False),
        _output("group_report", "The group level's report.", f"{folder}/group.html"),
        _output("findings", "The group level's findings.", f"{folder}/group/findings.tsv"),
        _output("unchecked_images", "The images that were not compared, and why.", f"{folder}/group/unchecked.tsv"),
    ]


def _exclusive(parser: argparse.ArgumentParser) -> Iterator[dict[str, Any]]:
    for group in parser._mutually_exclusive_groups:
        members = [action.dest for action in group._group_actions]
        yield {"id": "_or_".join(members), "name": " or ".join(members), "members": members, "mutually-exclusive": True}


def descriptor_text(parser: argparse.ArgumentParser) -> str:
    """The descriptor of the BIDS App, or of a command, as JSON. Inputs are named as the parser names its values."""
    program, _, command = parser.prog.partition(" ")
    # Positional arguments come first, where no option that takes a list can swallow them.
    actions = sorted(parser._actions, key=lambda action: bool(action.option_strings))
    inputs = [_input(action) for action in actions if action.dest not in _NO_INPUTS]
    descriptor = {
        "name": parser.prog,
        "description": parser.description if command else f"{parser.description} {_OTHERS}",
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(entry["value-key"] for entry in inputs)]),
        "container-image": {"type": "docker", "image": f"{program}:{__version__}"},
        "inputs": inputs,
        **({"groups": groups} if (groups := list(_exclusive(parser))) else {}),
        "output-files": _outputs(command),
        "error-codes": _error_codes(),
        "suggested-resources": {"cpu-cores": 2, "ram": 4},
        "tags": {"domain": ["neuroinformatics", "mri"]} | ({} if command else {"application-type": "bids"}),
        **({} if command else {"custom": {"BIDSAppSpecVersion": _SPEC_VERSION}}),
    }
    return json.dumps(descriptor, indent=2) + "\n"
