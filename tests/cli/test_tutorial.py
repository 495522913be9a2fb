"""The tutorial's commands run as they stand, and print what it shows."""

import re
import shlex
import shutil
from pathlib import Path

from tests.repair.judges import snapshot
from tests.support import run, table

PAGE = Path(__file__).parents[2] / "docs/tutorial.md"


def test_the_tutorial(demo_dir, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (_, demo), (_, summary), *blocks = re.findall(r"(?s)```(\w+)\n(.*?)```", PAGE.read_text("utf-8"))
    assert demo == "bids_sift demo demo\n"  # the fixture has run it
    shutil.copytree(demo_dir, "demo")
    headline, *lines = summary.splitlines()
    assert headline.rstrip(".") in Path("demo/out/group.html").read_text("utf-8")
    for line, case in zip(lines, table(Path("demo/out/group/cases.tsv")), strict=True):
        assert f"  {case['case']}: {case['explanation']}".startswith(line)

    untouched = snapshot(Path("demo/bids"))
    for language, text in blocks:
        if language == "text":
            printed = capsys.readouterr().out
            assert [line for line in text.splitlines() if line not in printed] == []
            continue
        for program, *arguments in map(shlex.split, text.splitlines()):
            capsys.readouterr()
            assert program == "bids_sift" and run(*arguments) == 0
            if arguments[0] == "repair":
                assert (snapshot(Path("demo/bids")) == untouched) == ("--apply" not in arguments)
    assert [row["kind"] for row in table(Path("demo/out/group/cases.tsv"))] == ["relatives"]
