import re
import zipfile

import openpyxl
import pytest

from bids_sift.labels.cell_text import shown_text
from bids_sift.labels.loading import load_labels
from bids_sift.labels.tables import read_table


def save(path, rows, merged=(), change=None):
    """``change`` rewrites each part of the archive, as other programs than openpyxl would have written it."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path := path / "labels.xlsx")
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, change(part) if change else part)
    return path


def results(*values, calculated=False):
    def change(part):
        left = iter(values)
        part = re.sub(r"</f><v ?(/>|></v>)", lambda _: f"</f><v>{next(left)}</v>", part)
        return part.replace('fullCalcOnLoad="1"', "") if calculated else part

    return change


def test_failed_lookups_and_placeholders_count_as_unknown(tmp_path):
    rows = [["id", "family_id", "age"], *([n, error, "=1+1"] for n, error in enumerate(["#REF!", "#VALUE!"] * 2))]
    labels = load_labels(None, [f"sub-{n}" for n in range(4)], labels_file=save(tmp_path, rows, (), results(*"0000")))
    assert [(person.family, person.age) for person in labels.people.values()] == [(None, None)] * 4
    assert "(C2, C3, C4, C5)" in labels.notes[0] and "#REF! (family_id, line 2)" in labels.notes[1]


@pytest.mark.parametrize(("values", "calculated"), [("00", True), ("07", False)])
def test_a_calculated_zero_stays(tmp_path, values, calculated):
    path = save(tmp_path, [["id", "age"], [1, "=A1"], [2, "=A2"]], (), results(*values, calculated=calculated))
    table = read_table(path)
    assert [row["age"] for row in table.rows] == list(values) and not table.notes


@pytest.mark.parametrize(
    ("upper", "lower", "merged"),
    [
        (["Subject", "About", None, "Mother", None], [None, "Sex", "Age", "ID", "Age"], ["A1:A2", "B1:C1", "D1:E1"]),
        ([None, "About", None, "Mother", None], ["Subject", "Sex", "Age", "ID", "Age"], ["B1:C1", "D1:E1"]),
        (["Subject", "Sex", "Age", "Mother", None], [None, None, "years", "ID", "Age"], ["A1:A2", "B1:B2", "D1:E1"]),
        (["Subject", "About", None, "Mother ID"], [None, "Sex", "Age"], ["B1:C1"]),
    ],
)
def test_a_header_of_two_rows(tmp_path, upper, lower, merged):
    path = save(tmp_path, [upper, lower, ["01", "F", 9, "m1", 40], ["02", "M", 7, "m2", 35]], merged)
    labels = load_labels(None, ["sub-01", "sub-02"], labels_file=path)
    found = [(labels.value(name, "sex"), person.age, person.mother) for name, person in labels.people.items()]
    assert found == [("F", 9, "m1"), ("M", 7, "m2")] and not labels.notes


@pytest.mark.parametrize(
    ("value", "number_format", "text"),
    [
        *((7, form, "P007") for form in ('"P"000', "\\P000", '[Red]"P"000;\\-0', '"P"000_)')),
        *((7, '"sub-"00', "sub-07"), (7, '"P"General', "P7"), (7, '000"a"', "007a"), (1234, '"P"00', "P1234")),
        *((1007, "00\\-000", "01-007"), ("7b", '"P"@', "P7b"), ("a_x000D_\nb_x0012_", "General", "a\nb_x0012_")),
        *((70, '0" kg"', "70"), (34.6, '"P"000', "34.6"), (1200, "#,##0", "1200"), (3, "0.00", "3"), (3, '"$"0', "3")),
    ],
)
def test_ids_are_read_as_shown_and_measures_as_stored(value, number_format, text):
    assert shown_text(value, number_format) == text


def test_strict_open_xml_with_escaped_line_ends(tmp_path):
    def strict(part):
        usual = r"http://schemas.openxmlformats.org/(spreadsheetml|officeDocument|drawingml)/2006/"
        part = part.replace("<workbook ", '<workbook conformance="strict" ')
        return re.sub(usual, r"http://purl.oclc.org/ooxml/\1/", part)

    path = save(tmp_path, [["id_x000D_", "sex"], ["01_x000D_", "F_x000D_\n"]], (), strict)
    assert b"purl.oclc.org" in path.read_bytes() and read_table(path).rows == ({"id": "01", "sex": "F"},)


def test_the_mishap_leaves_strangers_without_family_or_age(mishaps, tmp_path):
    mishaps.spreadsheet_errors(root := tmp_path / "bids")
    names = [folder.name for folder in root.glob("sub-*")]
    labels = load_labels(root, names, labels_file=root / "sourcedata/labels.xlsx")
    assert [(person.family, person.age) for person in labels.people.values()] == [(None, None)] * 6
    assert "without a saved result" in labels.notes[0] and "#VALUE!" in labels.notes[1]


def test_a_range_that_is_merged_to_the_last_row_makes_no_cells(tmp_path):
    ranges = '<mergeCells><mergeCell ref="B2:B3"/><mergeCell ref="A20:Z1048576"/></mergeCells>'
    rows = [["id", "family"], [1, "A"], [2, None], [3, "B"]]
    path = save(tmp_path, rows, (), lambda part: part.replace("</sheetData>", f"</sheetData>{ranges}"))
    assert [row["family"] for row in read_table(path).rows] == ["A", "A", "B"]
