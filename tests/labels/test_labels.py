import csv
import io
import json
import random

import pytest

from bids_sift.errors import BadDataError, BidsSiftError, UsageError
from bids_sift.inference.kinship.relationships import related_pairs
from bids_sift.labels.columns import LabelColumns
from bids_sift.labels.loading import load_labels

PEOPLE = ("sub-01", "sub-02", "sub-03")


def load(root, table, people=PEOPLE, sessions=None, own=None, **columns):
    (root / "participants.tsv").write_text(table.replace("|", "\t"))
    if sessions:
        (root / "sub-01").mkdir()
        (root / "sub-01/sub-01_sessions.tsv").write_text(sessions.replace("|", "\t"))
    if own:
        (root / "own.csv").write_text(own)
    return load_labels(
        root, people, labels_file=own and root / "own.csv", columns=LabelColumns(**columns), others=["site", "group"]
    )


def sexes(labels, people=PEOPLE):
    return [labels.value(name, "sex") for name in people]


def noted(labels, *words):
    return any(all(word in note for word in words) for note in labels.notes)


def test_no_tables(tmp_path):
    for labels in (load_labels(tmp_path, PEOPLE), load_labels(None, PEOPLE)):
        assert (labels.people, labels.notes, labels.has_column("sex")) == ({}, [], False)
        assert labels.value("sub-01", "sex") is labels.age("sub-01") is labels.time("sub-01", "1") is None


def test_spellings(tmp_path):
    labels = load(tmp_path, "Subject|GENDER|Age|Site\n01|MALE|89+|St Mary\nSUB-02|f|20,5|st  mary\n03|o||\n")
    assert sexes(labels) == ["M", "F", "O"]
    assert [labels.age(name) for name in PEOPLE] == [89, 20.5, None]
    assert [labels.value(name, "SITE") for name in PEOPLE] == ["St Mary", "St Mary", None]
    assert labels.has_column("sex") and labels.value("sub-01", "gender") == "M"
    assert labels.notes == []


def test_codes_need_levels(tmp_path):
    table = "participant_id|sex|age\n01|1|18\n02|2.0|24\n03|x|old\n"
    labels = load(tmp_path, table)
    assert sexes(labels) == [None] * 3 and noted(labels, "Levels", "'1' (participants.tsv line 2)")
    levels = {"1": "female", "2": {"Description": "Male participant"}}
    sidecar = {"sex": {"Levels": levels}, "age": {"Units": "months"}}
    (tmp_path / "participants.json").write_text(json.dumps(sidecar))
    labels = load(tmp_path, table)
    assert sexes(labels) == ["F", "M", None] and labels.age("sub-01") == 1.5 and noted(labels, "'old'")


def test_lost_zeros_match_only_when_unambiguous(tmp_path):
    people = ("sub-01", "sub-02", "sub-002", "sub-03", "sub-Ab")
    labels = load(tmp_path, "id|sex\n1|F\n2|F\n3|F\n03|M\naB|M\n", people)
    assert sexes(labels, people) == ["F", None, None, "M", "M"]
    assert noted(labels, "leading zeros", "1 to sub-01") and noted(labels, "several participants", "2")
    assert noted(labels, "no row", "sub-002, sub-02")


def test_named_columns(tmp_path):
    table = "code|sex|Geschlecht\n01|M|F\n"
    assert sexes(load(tmp_path, table, participant="CODE", sex="geschlecht"))[0] == "F"
    with pytest.raises(UsageError, match=r"--age-column.*'years'.*code, sex, Geschlecht"):
        load(tmp_path, table, age="years")


def test_table_without_a_header(tmp_path):
    with pytest.raises(BadDataError, match="--participant-column"):
        load(tmp_path, "sub-01|F\nsub-02|M\n")


def test_contradictions_become_unknown(tmp_path):
    table = "id|sex\n01|F\n02|F\n02|M\n03|m\n03|Male\n"
    labels = load(tmp_path, table, sessions="session_id|sex\nses-1|F\nses-2|M\n")
    assert sexes(labels) == [None, None, "M"] and labels.value("sub-01", "sex", "1") is None
    assert noted(labels, "sub-02 (F in participants.tsv line 3, M in participants.tsv line 4)", "sub-01")


def test_two_spellings_of_an_id_are_no_contradiction(tmp_path):
    labels = load(tmp_path, "participant_id|sex\nsub-01|F\n", people=["sub-01"], own="participant_id,site\n01,C\n")
    assert (labels.value("sub-01", "sex"), labels.value("sub-01", "site"), labels.notes) == ("F", "C", [])


def test_own_file_wins(tmp_path):
    own = "id,sex,site,age\n01,M,C,30\n02,,,\n"
    labels = load(tmp_path, "id|sex\n01|F\n02|F\n", sessions="session_id|site|age\nses-1|A|31\n", own=own)
    assert sexes(labels) == ["M", "F", None] and noted(labels, "labels file was used", "sub-01")
    assert (labels.value("sub-01", "site", "1"), labels.age("sub-01", "1")) == ("C", 31)


@pytest.mark.parametrize(
    ("column", "first", "second"),
    [
        ("acq_time", "2020-01-13T10:00:00Z", "2022-01-12"),
        ("acq_time", "13/01/2020", "12/01/2022"),
        ("acq_time", "01/13/2020", "01/12/2022"),
        ("acq_time", "43843,4", "44573"),
        ("age", "20", "22"),
    ],
)
def test_sessions(tmp_path, column, first, second):
    sessions = f"session_id|site|{column}\nses-01|A|{first}\n2|B|{second}\n"
    labels = load(tmp_path, "id|sex\n01|F\n", sessions=sessions)
    assert labels.time("sub-01", "02") - labels.time("sub-01", "01") == pytest.approx(2, abs=0.01)
    assert [labels.value("sub-01", "site", session) for session in ("01", "02", None)] == ["A", "B", None]


def test_ambiguous_dates_are_not_guessed(tmp_path):
    labels = load(tmp_path, "id|sex\n01|F\n", sessions="session_id|acq_time\nses-1|01/02/2020\n")
    assert labels.time("sub-01", "1") is None and noted(labels, "01/02/2020")


def test_hcp(tmp_path):
    own = (
        "Subject,ZygositySR,ZygosityGT,Family_ID,Mother_ID,Father_ID\n"
        "1,NotMZ,MZ,a,50,80\n2,MZ, ,a,50,80\n3,NotTwin, ,a,50,81\n4,NotMZ, ,b,51,82\n5,MZ,DZ,b,51,82\n"
    )
    pairs = related_pairs(load(tmp_path, "", [f"sub-{n}" for n in range(1, 6)], own=own).people)
    assert {a[4:] + b[4:]: kind for (a, b), kind in pairs.items()} == {
        "12": "MZ",
        "13": "HS",
        "23": "HS",
        "45": "DZ",
    }


def test_mz_twins_of_different_sex(tmp_path):
    labels = load(tmp_path, "id|sex|family_id|zygosity\n01|F|a|MZ\n02|M|a|MZ\n")
    assert related_pairs(labels.people) == {("sub-01", "sub-02"): "SIB"} and noted(labels, "differ in sex")


def test_twin_without_scans_is_no_contradiction(tmp_path):
    labels = load(tmp_path, "id|family_id|zygosity\n01|a|MZ\n09|a|MZ\n", ["sub-01"])
    assert list(labels.people) == ["sub-01"] and labels.notes == []


def test_parent_who_takes_part(tmp_path):
    labels = load(tmp_path, "id|mother|father\n01|0|0\n02|01|0\n03|0|0\n")
    assert related_pairs(labels.people) == {("sub-01", "sub-02"): "SIB"}


def test_parents_with_their_own_numbering(tmp_path):
    assert related_pairs(load(tmp_path, "id|mother\n01|01\n02|03\n03|07\n").people) == {}


def saved_table(rng):
    truth = {f"sub-{n:03}": (rng.choice("FM"), rng.randrange(20, 160) / 2) for n in rng.sample(range(999), 6)}
    stream = io.StringIO()
    quoting = rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
    writer = csv.writer(stream, delimiter=rng.choice("\t,;"), quoting=quoting)
    writer.writerows([["Cohort; all, é"], []][: rng.randrange(3)])
    writer.writerow([rng.choice(["participant_id", "Subject ID"]), rng.choice(["sex", "Gender"]), "AGE"])
    for name, (sex, age) in truth.items():
        spelled = rng.choice([sex, f" {sex.lower()} ", {"F": "Female", "M": "MALE"}[sex]])
        writer.writerow([rng.choice([name, name[4:], int(name[4:])]), spelled, str(age).replace(".", rng.choice(".,"))])
    return truth, stream.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-32-le", "cp1252"]))


def test_any_saved_form_gives_the_right_values(tmp_path):
    for seed in range(150):
        truth, content = saved_table(random.Random(seed))
        (tmp_path / "participants.tsv").write_bytes(content)
        labels = load_labels(tmp_path, truth)
        assert {name: (labels.value(name, "sex"), labels.age(name)) for name in truth} == truth, seed


def test_damage_gives_an_error_or_plausible_values(tmp_path):
    for seed in range(400):
        rng = random.Random(seed)
        truth, content = saved_table(rng)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(content))
            content = content[:at] + rng.choice([b'"', b"\n", b"\t", b",", rng.randbytes(2)]) + content[at + 2 :]
        (tmp_path / "participants.tsv").write_bytes(content)
        try:
            labels = load_labels(tmp_path, truth)
        except BidsSiftError as error:
            assert "participants.tsv" in str(error)
        else:
            assert set(sexes(labels, truth)) <= {"F", "M", "O", None}


def test_real_table(data):
    people = [path.name for path in (data / "ixi").glob("sub-*")]
    labels = load_labels(data / "ixi", people)
    assert sorted(sexes(labels, people)) == ["F"] * 44 + ["M"] * 44 and labels.notes == []
