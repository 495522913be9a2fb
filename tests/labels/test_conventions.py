"""Codes, column names, units and layouts as other languages, studies and programs have them."""

import datetime
import json
import random
import zipfile

import openpyxl
import pytest

from bids_sift.errors import BadDataError
from bids_sift.labels.loading import load_labels

PEOPLE = ("sub-01", "sub-02", "sub-03")


def load(root, text, sidecar=None, people=PEOPLE):
    (root / "participants.tsv").write_text(text.replace("|", "\t"))
    if sidecar:
        (root / "participants.json").write_text(json.dumps(sidecar))
    return load_labels(root, people)


def column(root, title, cells, described=None):
    rows = "".join(f"{name}|{cell}\n" for name, cell in zip(PEOPLE, cells, strict=False))
    return load(root, f"participant_id|{title}\n{rows}", described and {title: described}, PEOPLE[: len(cells)])


def sexes(labels):
    return "".join(labels.value(name, "sex") or "?" for name in labels.people)


@pytest.mark.parametrize(
    ("title", "cells", "described", "expected", "remark"),
    [
        ("sex", "H M", {"Levels": {"H": "hombre", "M": "mujer"}}, "MF", ""),
        ("sex", "H M", {"Levels": {"H": "Hembra", "M": {"Description": "Macho"}}}, "FM", ""),
        ("sex", "M M", {"Levels": {"H": "Homem", "M": "Mulher"}}, "FF", ""),
        ("sex", "1 2", {"Levels": {"1": "H", "2": "M"}}, "MF", "read as female"),
        ("sex", "1 2", {"Levels": {"1": "M", "2": "F"}}, "MF", ""),
        ("sex", "0 1", {"Description": "0 = female, 1 = male"}, "FM", ""),
        ("sex", "H M", None, "MF", "read as female"),
        ("sex", "hombre M", None, "MF", "read as female"),
        ("sex", "H M F", None, "M?F", "male or mujer"),
        ("sex", "V M", None, "??", "male or mujer"),
        ("sexo", "M M", None, "??", "male or mujer"),
        ("sexo", "V M", None, "MF", "read as female"),
        ("sexo", "M F", None, "MF", ""),
        ("sexo", "Varón MUJER", None, "MF", ""),
        ("geslacht", "V M", None, "FM", ""),
        ("Sexe", "H F", None, "MF", ""),
        ("Geschlecht", "m w d", None, "MFO", ""),
        ("Geschlecht", "männlich weiblich", None, "MF", ""),
        ("Płeć", "K M", None, "FM", ""),
        ("性别", "女 男", None, "FM", ""),
        ("sex", "M N U", None, "M??", "not understood"),
        ("Sex (M/F)", "M F", None, "MF", ""),
        ("Sexo (H/M)", "M M", None, "FF", "read as female"),
        ("M/F", "M F", None, "MF", ""),
        ("sex_mf", "M F", None, "MF", ""),
        ("PTGENDER", "Male Female", None, "MF", ""),
        ("PTGENDER", "1 2", None, "MF", ""),
        ("SEX_ID (1=m, 2=f)", "1 2", None, "MF", ""),
        ("Gender [female=1; male=2]", "1 2", None, "FM", ""),
        ("Sex (partner)", "M F", None, "??", ""),
        ("FM", "M F", None, "??", ""),
    ],
)
def test_sex(tmp_path, title, cells, described, expected, remark):
    labels = column(tmp_path, title, cells.split(), described)
    assert sexes(labels) == expected
    assert remark in " ".join(labels.notes) and bool(remark) == bool(labels.notes)


def test_a_sessions_file_follows_the_letters_of_the_dataset(tmp_path):
    (tmp_path / "sub-02").mkdir()
    (tmp_path / "sub-02/sub-02_sessions.tsv").write_text("session_id\tsex\nses-1\tM\n")
    assert sexes(column(tmp_path, "sex", "HM")) == "MF"


@pytest.mark.parametrize(
    ("title", "cell", "unit", "years"),
    [
        ("age", "8766", "hours", 1),
        ("age", "8766", "h", 1),
        ("age", "525960", "minutes", 1),
        ("age", "525960", "min", 1),
        ("age", "31557600", "s", 1),
        ("age", "18", "Month(s)", 1.5),
        ("age", "18", "years old", 18),
        ("age", "18", "n/a", 18),
        ("age", "18", "decades", None),
        ("age", "18", "ms", None),
        ("age", "1,095", "days", None),
        ("age", "8766 h", None, 1),
        ("age", "018M", "years", 1.5),
        ("age", "3y 6mo", None, 3.5),
        ("age", "22-25", None, None),
        ("age", "20s", None, None),
        ("Age (months)", "18", None, 1.5),
        ("age_in_days", "730,5", None, 2),
        ("age_days", "1,095.75", None, 3),
        ("AgeMonths", "18", None, 1.5),
        ("interview_age", "18", None, 1.5),
        ("Alter [Jahre]", "18", None, 18),
    ],
)
def test_age(tmp_path, title, cell, unit, years):
    labels = column(tmp_path, title, [cell], unit and {"Units": unit})
    assert labels.age("sub-01") == (years and pytest.approx(years))
    assert bool(labels.notes) == (years is None)


@pytest.mark.parametrize("title", ["Age (onset)", "age_onset_years", "education_years"])
def test_other_spans_of_time_are_no_age(tmp_path, title):
    assert column(tmp_path, title, ["18"]).age("sub-01") is None


@pytest.mark.parametrize(
    "text",
    [
        '"participant_id" "sex" "age" "site"\n"1" "sub-01" "F" 20.5 "St Mary"\n"7" "sub-02" "M" NA "a \\"b\\""\n',
        "participant_id|sex|age\n1|sub-01|F|20.5\n2|sub-02|M|NA\n",
        "participant_id|sex|age\nsub-01|sub-01|F|20.5\nsub-02|sub-02|M|NA\n",
        '"participant_id","sex","age"\n"1","01","F",20.5\n"2","02","M",NA\n',
        '"","participant_id","sex","age"\n"1","sub-01","F",20.5\n"2","sub-02","M",NA\n',
        '"sex" "age"\n"sub-01" "F" 20.5\n"sub-02" "M" NA\n',
        ",sex,age\nsub-01,F,20.5\nsub-02,M,\n",
        "Our cohort\n\n  participant_id   sex   age \n  sub-01    F  20,5\n  sub-02    M   n/a  \n",
        "#FID IID SEX AGE\n1 01 F 20.5\n2 02 M NA\n",
        "Subject ID (BIDS);Sex (M/F);Age (y)\n01;F;20,5\n02;M;\n",
    ],
)
def test_layouts_of_r_pandas_and_plink(tmp_path, text):
    labels = load(tmp_path, text)
    assert (sexes(labels), labels.age("sub-01"), labels.age("sub-02")) == ("FM", 20.5, None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,age,sex\n1,20,5,F\n2,31,5,M\n", "line 2: 'F' lies beyond"),
        ("id|sex\n1|F|left\n2|M|right\n", "line 2: 'left' lies beyond"),
        ("id age sex\n01 20 F\n02 M\n03 40 F\n", "line 3: has too few values"),
        ("id site sex\n01 Oslo F\n02 St Mary M\n", "line 3: 'M' lies beyond"),
    ],
)
def test_cells_that_slipped_are_not_taken_for_a_layout(tmp_path, text, message):
    with pytest.raises(BadDataError, match=message):
        load(tmp_path, text)


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Kept by the study office"])
    book.create_sheet("Visits").append(["Subject", "room"])
    sheet = book.create_sheet("People")
    sheet["B1"] = "Cohort"
    sheet.append([None, "Subject", "Sex\n(M/F)", "Age", "Family ID", "acq_time", "group"])
    sheet.append([None, 7, "F", 20.1 + 0.2, 12.0, datetime.date(2020, 1, 2), "=1+1", None, "ask again"])
    sheet.append([])
    sheet.append([None, "sub-07", " m ", "#N/A"])
    sheet["B3"].number_format, sheet["XFD1048576"].number_format = "000", "0"
    sheet.merge_cells("E3:E5")
    book.save(tmp_path / "study.xlsx")
    return tmp_path / "study.xlsx"


def test_a_workbook_is_read_as_it_is_shown(workbook):
    labels = load_labels(None, ["sub-007", "sub-07"], labels_file=workbook)
    assert (sexes(labels), labels.age("sub-007"), labels.age("sub-07")) == ("FM", 20.3, None)
    assert [person.family for person in labels.people.values()] == ["12", "12"]
    assert float(labels.value("sub-007", "acq_time")) == pytest.approx(2020, abs=0.01)
    formulas, sheets = labels.notes
    assert "formulas without a saved result count as empty (G3)" in formulas
    assert "'People' was read, and not 'Visits'" in sheets


def test_a_damaged_workbook_is_refused_by_name_or_right(workbook):
    content, rng = workbook.read_bytes(), random.Random(0)
    for at in rng.sample(range(4, len(content)), 15):
        workbook.write_bytes(content[:at] + rng.choice([b"", b"\xff" + content[at + 1 :]]))
        try:
            assert sexes(load_labels(None, ["sub-007", "sub-07"], labels_file=workbook)) == "FM"
        except BadDataError as error:
            assert str(error).startswith(f"{workbook}: ")


def test_another_archive_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
    with pytest.raises(BadDataError, match=r"a\.ods: cannot be read as an \.xlsx workbook"):
        load_labels(None, PEOPLE, labels_file=tmp_path / "a.ods")
