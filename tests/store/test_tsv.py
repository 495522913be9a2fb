import csv
import json

import numpy as np
import pytest

from bids_sift.store.tsv import write_tsv


@pytest.mark.parametrize(
    ("value", "text"),
    [
        *[(missing, "n/a") for missing in (None, "", float("nan"), np.float32("nan"))],
        (1 / 3, "0.333333"),
        (np.float32(-0.1), "-0.1"),
        (-0.0, "0"),
        (np.int64(-12345678), "-12345678"),
        (np.True_, "true"),
        ("-1.5e-3", "-1.5e-3"),
        ("007", "007"),
        ("-1+2", "'-1+2"),
        ("\t=SUM(A1)", "'=SUM(A1)"),
        ("@x", "'@x"),
        ('"a\tb\r\nc', '"a b c'),
    ],
)
def test_cells(tmp_path, value, text):
    write_tsv(tmp_path / "t.tsv", [{"a": value}], {"a": "First", "b": "Second"})
    lines = (tmp_path / "t.tsv").read_text().splitlines()
    assert list(csv.reader(lines, delimiter="\t")) == [["a", "b"], [text, "n/a"]]


def test_sidecar(tmp_path):
    write_tsv(tmp_path / "t.tsv", [], {"a": "First"})
    assert json.loads((tmp_path / "t.json").read_text()) == {"a": {"Description": "First"}}


def test_failure_leaves_nothing(tmp_path):
    with pytest.raises(ZeroDivisionError):
        write_tsv(tmp_path / "t.tsv", ({"a": 1 / n} for n in (1, 0)), {"a": "First"})
    assert list(tmp_path.iterdir()) == []
