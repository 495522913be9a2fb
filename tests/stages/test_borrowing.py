"""Labels that come from another cohort: a pooled folder's, or a model's."""

import shutil

import pytest

from bids_sift.dataset.sources import Selection
from bids_sift.files import write_bytes
from bids_sift.labels.columns import LabelColumns
from bids_sift.settings import GroupSettings
from bids_sift.store.cohort import load_cohort, origins
from tests.support import finished, finished_pair, run_here, scan_path

LABELS = "participant_id\tsex\tfamily_id\tzygosity\nsub-02\tF\tx\tDZ\nsub-03\tM\tx\tDZ\nsub-04\tF\ty\tn/a\n"
SEXES = {"large:sub-02": "F", "large:sub-03": "M", "large:sub-04": "F"}


@pytest.fixture(scope="module")
def copied(tmp_path_factory):
    """A labelled study's outputs, far from its dataset."""
    bids, out = finished(tmp_path_factory.mktemp("large"), ["02", "03", "04"])
    (bids / "participants.tsv").write_text(LABELS)
    assert run_here(bids, out, "group") == 0
    return shutil.copytree(out, tmp_path_factory.mktemp("elsewhere") / "out")


def pooled(folder, labels=None, **columns):
    found = origins(*finished_pair(), labels, [f"large={folder}"])
    return load_cohort(found, Selection(), GroupSettings(), LabelColumns(**columns))


def test_a_copied_pool_keeps_its_labels_and_its_twins(copied):
    cohort = pooled(copied)
    assert cohort.labels.targets == {"sex": SEXES}
    assert cohort.labels.related == {("large:sub-02", "large:sub-03"): "DZ"}
    assert any(
        note.startswith("large: Its dataset is out of reach, so the labels of families, sex") for note in cohort.notes
    )


@pytest.mark.parametrize("ids", [("02", "03"), ("05", "06")])
def test_a_copy_whose_link_leads_to_another_dataset_does_not_take_that_ones_labels(copied, tmp_path, ids):
    bids, out = finished(tmp_path, ["05", "06"])
    for source, name in zip(("05", "06"), ids, strict=True):
        write_bytes(scan_path(bids, name), scan_path(bids, source).read_bytes())
    (bids / "participants.tsv").write_text("participant_id\tsex\nsub-02\tM\nsub-03\tF\n")
    found = origins(bids, out, None, [f"large={shutil.copytree(copied, tmp_path / 'large')}"])
    assert found[1].bids_dir.samefile(bids)
    assert load_cohort(found, Selection(), GroupSettings(), LabelColumns()).labels.targets == {"sex": SEXES}


def test_a_pool_without_dataset_and_results_says_that_it_has_no_labels(copied, tmp_path):
    cohort = pooled(shutil.copytree(copied, tmp_path / "out", ignore=shutil.ignore_patterns("group")))
    assert any("no labels of sex" in note and "large:sub-02" in note for note in cohort.notes)


def test_the_labels_file_speaks_for_each_pooled_dataset(copied, tmp_path):
    rows = ["who,Geschlecht", "sub-02,M", "large:sub-03,F", "Large: 04,M", "larg:sub-02,M"]
    (tmp_path / "labels.csv").write_text("\n".join(rows))
    cohort = pooled(copied, tmp_path / "labels.csv", participant="who", sex="Geschlecht")
    assert cohort.labels.targets["sex"] == {"sub-02": "M"} | SEXES | {"large:sub-03": "F", "large:sub-04": "M"}
    assert any("name no --pool" in note and "larg:sub-02" in note for note in cohort.notes)


def test_a_model_that_cannot_be_made_or_read_is_refused_at_once(tmp_path, capsys):
    bids, out = finished(tmp_path, ["02", "03"])
    (notes := tmp_path / "notes.txt").write_text("mine")
    for flags, code, message in [
        (("--save-model", tmp_path / "new"), 64, "needs two groups of 10"),
        (("--save-model", notes), 64, "exists and is no model"),
        (("--model", notes), 65, "notes.txt: is not a usable model"),
        (("--model", notes, "--checks", "identity"), 64, "need the check of labels"),
    ]:
        assert run_here(bids, out, "group", *flags) == code and message in capsys.readouterr().err
    assert notes.read_text() == "mine" and not (out / "group.html").exists()
