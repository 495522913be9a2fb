"""Patients' names, made up in several scripts, against all that comes out of finding sources."""

import json
import random
import re
import shutil
import unicodedata
import zipfile

import nibabel as nib
import numpy as np
import pytest

from bids_sift.errors import MissingInputError, NothingSelectedError
from bids_sift.intake.privacy import Patient, Redactor
from tests import support
from tests.intake.exports import NOISE, found, write_image, write_series

SYLLABLES = {
    "Latin": "mü jö ré ña łu øs ka vi zo ße",
    "Cyrillic": "ко ва ши ёл ми жу йо",
    "Greek": "πά δο λή ξυ ψα θέ",
    "Chinese": "山 田 王 李 伟 芳 郎",
    "Kana": "が ヤ ダ ぷ ロ ず",
    "Hangul": "김 박 민 준 서 연",
    "Arabic": "مح سل فا عم ري",
}


def shown(text, name, patient="P1", others=1):
    """A folder of one patient, or with ``others`` a folder that only their known names can hide."""
    redact = Redactor()
    for own in (patient, *"QR"[:others]):
        redact.learn(Patient(name if own == patient else "", "19470329", own, "20240102", "t1 Quiet Mode"), text)
    return redact.path(text)


@pytest.mark.parametrize("script", SYLLABLES)
def test_a_name_is_found_however_an_export_spells_it(script):
    chance = random.Random(script)
    for _ in range(100):
        family, second, given = (
            "".join(chance.choices(SYLLABLES[script].split(), k=chance.randint(1, 3))).capitalize() for _ in range(3)
        )
        name = chance.choice([f"{family}^{given}", f"{family}-{second}^{given}", f"={family}^{given}^^"])
        parts = chance.choice([(family, given), (given, family), (family,), (given, family, "P1")])
        text = chance.choice(["_", " ", "^", ", ", "-", ".", ""] if len(parts) < 3 else "_ ").join(parts)
        text = chance.choice([str, str.upper, str.lower])(text) + chance.choice(["", "_20240102", "01"])
        text = unicodedata.normalize(chance.choice(["NFC", "NFD"]), text)
        assert shown(f"x/{text}/t1#3", name).startswith("x/NAME-"), (name, text)


@pytest.mark.parametrize(
    "text",
    ["MUELLER", "muller", "jmueller", "mrijoergmueller2", "JörgM", "P1_19470329", "29.03.1947", "lopez.nii.gz"],
)
def test_other_spellings_and_birth_dates(text):
    result = shown(text, "Müller-Lopez^Jörg")
    assert result.startswith("NAME-") and result.endswith(".nii.gz") == text.endswith(".nii.gz")


@pytest.mark.parametrize(
    ("name", "text", "is_kept"),
    [
        ("", "Doe_Jane", False),
        ("Anonymous", "山田太郎", False),
        ("Doe^Jane", "Smith Janie", False),
        ("山田^太郎", "yamada", False),
        ("Doe^Jane", "test/P1_20240102/3_t1_Quiet_Mode", True),
        ("", "north/Visit B", True),
        ("Test^Phantom", "test/phantom", True),
    ],
)
def test_one_patients_folder_is_left_out_if_it_could_spell_a_name_that_no_header_has(name, text, is_kept):
    assert (shown(text, name, others=0) == text) == is_kept


@pytest.mark.parametrize(
    ("name", "patient", "is_kept"),
    [
        ("TCGA-CS-4941", "TCGA-CS-4941", True),
        ("P01^P01", "P01", True),
        ("Aging^001", "AGING_001", True),
        ("cd2009a^scan", "cd2009a", True),
        ("Doe^Jane", "DOE_JANE", False),
        ("Doe^Jane", "doe1947", False),
        ("Smith", "Smith", False),
        ("Doe_Jane_01", "Doe_Jane_01", False),
        ("Doe^Jane^^Ms", "MS001", True),
        ("Anonymous", "Doe_Jane", False),
        ("Anonymous", "alpha", True),
        ("Иванов^Пётр", "Ivanov", False),
        ("Иванов^Пётр", "A17", True),
    ],
)
def test_an_id_is_kept_unless_it_is_a_name(tmp_path, name, patient, is_kept):
    write_series(tmp_path / "x", patient=patient, PatientName=name, SpecificCharacterSet="ISO_IR 192")
    assert (found(tmp_path / "x")[0]["x#1"].given_id == patient) == is_kept


def test_an_id_with_a_number_does_not_depend_on_who_else_is_in_the_export(tmp_path):
    write_series(tmp_path / "x/WU-001", patient="WU-001", PatientName="Doe^Jane")
    write_series(tmp_path / "x/b", patient="WU-002", PatientName="Wu^Yi")
    sources = found(tmp_path / "x")[0]
    assert sources["x/WU-001#1"].given_id == "WU-001" and sources["x/b#1"].given_id.startswith("NAME-")


def test_a_name_that_was_cut_off():
    assert shown("SCHWARZE", "Schwarzenbach^Uta").startswith("NAME-")


@pytest.mark.parametrize("is_packed", [False, True])
def test_a_name_that_only_a_sidecar_has(tmp_path, is_packed):
    image = write_image((path := tmp_path / "x") / "doe/jane_t1.nii.gz")
    image.with_name("jane_t1.json").write_text(json.dumps({"PatientName": "Doe^Jane", "PatientID": 7}))
    write_image(path / "other/t1.nii").with_suffix(".json").write_text('["PatientName"]')
    sources, _, intake = found(tmp_path / shutil.make_archive(str(path), "zip", path) if is_packed else path)
    assert len(sources) == 2 and not re.search("doe|jane", text_of(intake))


NAMES = {
    "山田太郎": "山田^太郎",
    "Mu\u0308ller_Jo\u0308rg": "Müller^Jörg",
    "Wu_Yi": "Wu^Yi",
    "garcia": "Garcia-Lopez^Anne",
}


@pytest.fixture
def export(tmp_path):
    for number, (folder, name) in enumerate(NAMES.items()):
        fields = {"SpecificCharacterSet": "ISO_IR 192", "PatientName": name, "SeriesDescription": f"t1 {folder}"}
        write_series(tmp_path / "x" / folder, patient=f"P{number}", **fields)
    return tmp_path / "x"


def text_of(intake):
    facts = [(own.name, own.participant, own.origin()) for own in intake.sources]
    return repr([facts, intake.passed_over, intake.notes]).casefold()


def has_no_name(text):
    return not re.search(
        r"山田|ller[_^]j|wu_yi|garcia|\bdoe\b|doe_jane|\bjane\b|╕|╠", re.sub(r"[\w+/=]{200,}", "", text)
    )


def test_a_pattern_and_a_manifest_see_the_true_path_and_give_stable_pseudonyms(export):
    rows = "".join(f"{folder}\t{folder}\n" for folder in NAMES)
    (manifest := export.with_name("m.tsv")).write_text(f"path\tid\n{rows}Doe_Jane\tP9\n")
    intakes = [found(export, id_pattern="x/(?P<id>[^/]+)/")[2], found(export, manifest_file=manifest)[2]]
    first, second = ([source.given_id for source in intake.sources] for intake in intakes)
    assert first == second and len(set(first)) == 4 and all(has_no_name(text_of(own)) for own in intakes)
    shutil.rmtree(export / "Wu_Yi")
    assert {source.given_id for source in found(export, id_pattern="x/(?P<id>[^/]+)/")[0].values()} < set(first)


@pytest.mark.parametrize("encoding", ["utf-8", "gb18030"])
def test_a_zip_that_does_not_say_how_its_names_are_encoded(export, encoding, monkeypatch):
    monkeypatch.setattr(zipfile.ZipInfo, "_encodeFilenameFlags", lambda own: (own.filename.encode(encoding), 0))
    shutil.make_archive(str(export), "zip", export)
    sources, _, intake = found(export.with_suffix(".zip"))
    assert (
        len(sources) == 4 and all(name.startswith("x.zip/NAME-") for name in sources) and has_no_name(text_of(intake))
    )


def test_files_that_cannot_be_read_do_not_give_their_folders_away(export):
    (export / "doe").mkdir()
    (export / "doe/1.dcm").write_bytes(bytes(128) + b"DICM" + bytes(50))
    (export / "Jane.zip").write_bytes(b"PK\3\4")
    (export / "visit 2.7z").write_bytes(b"7z")
    _, others, intake = found(export)
    assert len(others) == 3 and "x/visit 2.7z" in others and has_no_name(text_of(intake))
    with pytest.raises(NothingSelectedError) as raised:
        found(export / "doe")
    assert has_no_name(str(raised.value).casefold().replace(str(export), ""))


def test_a_failure_names_nobody(export):
    write_image(export / "Wu_Yi/wu_yi.hdr").with_suffix(".img").unlink()
    (source,) = (own for name, own in found(export)[0].items() if name.endswith(".hdr"))
    with pytest.raises(MissingInputError, match="no such file") as raised:
        source.fingerprint(lambda *_: "")
    assert "wu_" not in source.reworded(str(raised.value)).casefold()


def test_locate_prints_the_true_places_and_writes_nothing(export, capsys):
    assert support.run("check", export, "--output", export.with_name("out"), "--locate") == 0
    lines = capsys.readouterr().out.splitlines()
    assert {line.split("\t")[0] for line in lines} == found(export)[0].keys()
    assert any(line.endswith(f"\t{export}/Wu_Yi#1") for line in lines) and not export.with_name("out").exists()


def test_a_path_that_is_named_after_a_patient_whose_series_fails_reaches_no_output(export, capsys):
    for file in (export / "Wu_Yi").iterdir():
        file.write_bytes(file.read_bytes()[:-100])
    out = export.with_name("out")
    assert (
        support.run_here("check", *export.iterdir(), "--output", out, "--exclude", "garcia*", "Doe_Jane", "-vv") == 65
    )
    files = [path for path in out.rglob("*") if path.is_file()]
    texts = [*capsys.readouterr(), *map(str, files), *(path.read_text(errors="replace") for path in files)]
    assert "made no image" in texts[1] and [text for text in texts if not has_no_name(text.casefold())] == []


def test_a_rerun_leaves_no_name_in_outputs_that_had_them(export, monkeypatch):
    """Release 0.3.0 let these names through. One of the patients has left the export since."""
    out = export.with_name("out")
    arguments = "check", export, "--output", out, "--id-pattern", "x/(?P<id>[^/]+)/"
    for number, (folder, name) in enumerate(NAMES.items()):
        image = nib.Nifti1Image(np.roll(NOISE, number, 0), np.eye(4))
        write_series(export / folder, image, patient=f"P{number}", PatientName=name, SpecificCharacterSet="ISO_IR 192")

    def naming():
        files = (path for path in out.rglob("*") if path.is_file())
        texts = {path: path.read_text(errors="replace") for path in files}
        return [path for path in out.rglob("*") if not has_no_name(f"{path} {texts.get(path)}".casefold())]

    with monkeypatch.context() as patch:
        patch.setattr(Redactor, "learn", lambda *_: None)
        assert support.run_here(*arguments) == 0 and naming()
    shutil.rmtree(export / "garcia")
    assert support.run_here(*arguments) == 0 and naming() == [] and any(out.glob(".spare/*"))
    assert support.run("forget", out, "Wu_Yi", "garcia") == 0
    assert len(list(out.glob("sub-*/"))) == 2 and not any(out.glob(".spare/*"))
