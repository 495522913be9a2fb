"""Tables in columns give back what was put in, whatever fields a dataclass has."""

import pickle
from dataclasses import dataclass, field, make_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pytest

from bids_sift.steps.handover import hand_over, take_over
from bids_sift.store.columns import Rows, Stack, column, layout, without


@dataclass(frozen=True)
class Inner:
    name: str
    size: float | None = None


@dataclass(frozen=True)
class Outer:
    inner: Inner
    place: Path
    maybe: Inner | None = None
    notes: tuple[str, ...] = ()
    nested: tuple[tuple[int, int], ...] = ()
    settings: dict[str, Any] | None = None
    sketch: bytes = b""
    tags: tuple[str, ...] = field(default_factory=tuple)


def examples(root):
    return [
        Outer(
            Inner("a", 1.5), root / "x" / "y", Inner("b"), ("one", "=two\t\udcff"), ((1, 2),), {"k": [1]}, b"\x01\xff"
        ),
        Outer(Inner("é"), root.parent / "elsewhere"),
        Outer(Inner("a", 1.5), root / "x" / "y", settings={"k": [1]}, sketch=b"\x00\x00"),
    ]


@pytest.mark.parametrize("rows", [[0, 1, 2], [2, 2, 1], [1], []])
def test_stored_rows_come_back_and_hold_no_absolute_path(tmp_path, rows):
    arrays = Rows.of(Outer, examples(tmp_path / "out")).take(rows).to_arrays("t", tmp_path / "out")
    assert not any(str(tmp_path).encode() in array.tobytes() or array.dtype == object for array in arrays.values())
    found = Rows.from_arrays(Outer, arrays, "t", tmp_path / "moved")
    assert [replace(item, place=item.place.resolve()) for item in found] == [
        examples(tmp_path / "moved")[n] for n in rows
    ]


def test_rows_are_joined_changed_and_replaced_as_a_list_would_be(tmp_path):
    items = examples(tmp_path)
    rows = Rows.join([Rows.of(Outer, items[1:2]), Rows.of(Outer, []), Rows.of(Outer, items)])
    assert list(pickle.loads(pickle.dumps(rows))) == rows[:] == [items[1], *items]
    assert column(rows.changed("inner.name", "p:".__add__), "inner.name") == ["p:é", "p:a", "p:é", "p:a"]
    assert list(rows.replaced({0: items[0], 3: items[1]})) == [items[0], items[0], items[1], items[1]]
    assert list(without(rows, "place")) == [replace(item, place=None) for item in rows]
    assert Stack(rows, "sketch", 2)[:].tolist() == [[0, 0], [1, -1], [0, 0], [0, 0]]
    assert Stack(rows, "sketch", 2).filled.tolist() == [False, True, False, True]


def test_a_new_field_changes_the_layout_and_is_never_made_up_for_an_older_table(tmp_path):
    later = make_dataclass("Later", [("flag", bool, True)], bases=(Inner,), frozen=True)
    arrays = Rows.of(Inner, [Inner("a"), Inner("b", 2.0)]).to_arrays("t", tmp_path)
    assert layout(later) != layout(Inner)
    with pytest.raises(KeyError):
        Rows.from_arrays(later, arrays, "t", tmp_path)
    assert list(Rows.from_arrays(later, arrays, "t", tmp_path, ["t.flag"])) == [later("a"), later("b", 2.0)]


def test_a_handed_over_array_can_be_written_to_without_changing_the_file(tmp_path):
    large = np.arange(1 << 19, dtype=np.int32)
    hand_over({"large": large, "small": large[:3].copy()}, path := tmp_path / "plan")
    take_over(path)["large"][:] = 0
    assert (take_over(path)["large"] == large).all() and take_over(path)["small"].tolist() == [0, 1, 2]
