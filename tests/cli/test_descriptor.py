import json
import shlex
import subprocess
import sys
from pathlib import Path

import boutiques
import pytest

from bids_sift.cli.descriptor import descriptor_text
from bids_sift.cli.parser import app_parser, command_parser

ROOT = Path(__file__).parents[2]
REQUIRED = {"bids_dir": "my data", "output_dir": "it's out", "analysis_level": ["participant", "group"]}


@pytest.fixture(autouse=True)
def own_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))


def parsed(invocation):
    """What the parser makes of the command line that Boutiques builds."""
    result = boutiques.execute("simulate", descriptor_text(app_parser()), "-i", json.dumps(invocation))
    program, *words = shlex.split(result.shell_command)
    assert program == "bids_sift"
    return vars(app_parser().parse(words))


@pytest.mark.parametrize("name", ["descriptor.json", "workflows/nipoppy/descriptor.json"])
def test_stored_descriptor_agrees_with_the_parser(name):
    assert (ROOT / name).read_text() == descriptor_text(app_parser()), f"run: bids_sift --bids-exec-spec > {name}"


def test_bosh_validates_it():
    bosh = Path(sys.executable).with_name("bosh")
    assert subprocess.check_output([bosh, "validate", ROOT / "descriptor.json"], text=True).strip() == "OK"
    assert json.loads((ROOT / "descriptor.json").read_text())["custom"]["BIDSAppSpecVersion"]


def test_flag_prints_it_without_heavy_imports():
    command = [sys.executable, "-X", "importtime", "-m", "bids_sift", "--bids-exec-spec"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == descriptor_text(app_parser())
    assert not [name for name in ("numpy", "nipype", "boutiques") if name in done.stderr]


def test_defaults_are_the_parsers():
    assert parsed(REQUIRED) == vars(app_parser().parse(["my data", "it's out", "participant", "group"]))


def test_every_value_of_the_parser_can_be_set_by_an_invocation():
    invocation = dict(REQUIRED)
    for entry in json.loads(descriptor_text(app_parser()))["inputs"]:
        value = entry.get("value-choices", [{"Flag": True, "Number": 3}.get(entry["type"], "a b")])[-1]
        invocation.setdefault(entry["id"], [value, value] if entry.get("list") else value)
    values = json.loads(json.dumps(parsed(invocation), default=str))
    values.pop("bids_exec_spec")
    assert values == invocation


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("check", ["imagesTr", "imagesTs", "--output", "out", "--id-pattern", r"(?P<id>P\d+)"]),
        ("repair", ["bids", "out", "--reviewed", "decisions.tsv"]),
    ],
)
def test_a_command_has_a_descriptor_that_takes_its_recipe(command, words, capsys):
    with pytest.raises(SystemExit):
        command_parser(command).parse(["--bids-exec-spec"])
    descriptor, recipe = capsys.readouterr().out, ROOT / f"workflows/boutiques/{command}.json"
    boutiques.validate(descriptor)
    line = shlex.split(boutiques.execute("simulate", descriptor, "-i", str(recipe)).shell_command)
    assert line[:2] == ["bids_sift", command]
    assert command_parser(command).parse(line[2:]) == command_parser(command).parse(words)
