"""Faults from users' reports, on real scans: nobody is accused, and the fault is named."""

import nibabel as nib
import pytest

from benchmarks import faults
from benchmarks.studies import link_scans, real_scan
from tests import support
from tests.cli.cohorts import run

FIRST, RESCAN = (f"clinical/sub-01/ses-{n}/anat/*_T1w" for n in "12")


@pytest.fixture(scope="module")
def damage(data):
    return faults.reported_faults(data)


@pytest.fixture
def real(data):
    return lambda pattern: nib.load(real_scan(data, pattern))


@pytest.fixture
def study(tmp_path):
    """Both levels on images by their names, such as ``sub-a_ses-1_T1w``."""

    def run_on(images, *options):
        for name, image in images.items():
            path = tmp_path.joinpath("bids", *name.split("_")[:2], "anat", f"{name}.nii")
            path.parent.mkdir(parents=True, exist_ok=True)
            image.to_filename(path)
        bids_dir = link_scans(tmp_path / "bids", {})
        return run(bids_dir, tmp_path / "out", "--modalities", "all", "--checks", "identity", *options)

    return run_on


def sessions(*images):
    return {f"sub-a_ses-{n}_T1w": image for n, image in enumerate(images, 1)}


def verdicts(tables):
    return [row["predicted"] for row in tables["pairs"]]


def test_a_rescan_is_the_same_person_under_bias_and_with_its_brain_defaced(study, real, damage):
    spoilt = [damage.bias_field(real(RESCAN), strength) for strength in (3, 6, 8)]
    tables = study(sessions(real(FIRST), *spoilt, damage.deface_into_brain(real(RESCAN))))
    assert verdicts(tables)[:4] == ["same"] * 4
    assert {(row["status"], row["mask"]) for row in tables["scans"]} == {("ok", "atlas")}


def test_a_wrong_voxel_size_is_named_with_its_axis_and_factor(study, real, damage):
    tables = study(sessions(real(FIRST), damage.wrong_voxel_size(real(RESCAN), 1, 1 / 1.3)))
    first, second = (row["notes"] for row in tables["scans"])
    assert verdicts(tables) == ["same"] and "voxel size" not in first and "front-back" in second
    assert float(second.partition("A factor of ")[2][:4]) == pytest.approx(1.3, abs=0.03)


@pytest.mark.parametrize("mm", [4, 12])
def test_motion_accuses_nobody(study, real, damage, mm):
    tables = study(sessions(real(FIRST), damage.head_motion(real(RESCAN), mm)))
    assert verdicts(tables)[0] in ("same", "undetermined") and not tables["findings"]
    assert float(tables["scans"][1]["anatomy"].replace("n/a", "0")) < 0.8 * float(tables["scans"][0]["anatomy"])


def test_a_thick_slice_rescan_with_motion_is_held_to_what_such_a_scan_can_reach(study, real, damage):
    first, second = (real(f"protocols/sub-01/ses-{n}/anat/*_T2w") for n in "12")
    tables = study({"sub-a_ses-1_T2w": damage.head_motion(first, 4), "sub-a_ses-2_T2w": second})
    assert verdicts(tables) == ["same"] and float(tables["pairs"][0]["edge_lead"]) < 0.25


def test_overflow_is_named(study, real, damage):
    first, second = (real(f"oasis/sub-0111/ses-{n}/anat/*ses-{n}_T1w") for n in "12")
    tables = study(sessions(first, damage.int16_wrap(second, 75)))
    assert verdicts(tables) == ["same"] and ["overflow" in row["notes"] for row in tables["scans"]] == [False, True]


def test_another_contrast_filed_as_a_t1w_is_the_same_person_with_a_wrong_suffix(study, real, damage):
    t1w, t2w = (real(f"contrasts/sub-19/anat/*_{suffix}") for suffix in ("T1w", "T2w"))
    tables = study(sessions(t1w, t2w, damage.flair_like(t1w, t2w)))
    assert verdicts(tables) == ["same"] * 3 and not tables["findings"]
    assert ["suffix" in row["notes"] for row in tables["scans"]] == [False, True, True]
    assert not study({}, "--keypoints-only")["findings"]


def test_a_unit_sform_does_not_hide_a_second_id(study, real, damage):
    first, second = (real(f"oasis/sub-0379/ses-{n}/anat/*ses-{n}_T1w") for n in "12")
    tables = study({"sub-a_ses-1_T1w": first, "sub-b_ses-1_T1w": damage.unit_sform(second, (1, 1.3, 1))})
    assert [row["kind"] for row in tables["findings"]] == ["same_person_different_ids"]
    assert "qform" in tables["scans"][1]["notes"] and "sform" in tables["scans"][1]["notes"]


def test_a_missing_coil_normalisation_does_not_hide_a_second_id(study, real, damage):
    tables = study({"sub-a_ses-1_T1w": real(FIRST), "sub-b_ses-1_T1w": damage.unnormalised_twin(real(RESCAN))})
    assert [row["kind"] for row in tables["findings"]] == ["same_person_different_ids"]


def test_phantoms_have_no_brain_and_no_finding(study, real, damage):
    tables = study(sessions(*(damage.phantom(real(FIRST), seed, bead_signal=0) for seed in (0, 1))))
    assert not tables["findings"] and all("No brain was found" in row["notes"] for row in tables["scans"])


def test_two_reconstructions_of_one_acquisition_are_in_order(study, real, damage, tmp_path):
    image = real(RESCAN)
    versions = {"norm": image, "orig": damage.unnormalised_twin(image), "mild": damage.bias_field(image, 1.1)}
    tables = study({f"sub-a_ses-1_rec-{name}_T1w": version for name, version in versions.items()})
    assert verdicts(tables) == ["same"] * 3
    assert support.run_here(tmp_path / "bids", tmp_path / "out", "group", "--fail-on-findings") == 0


def test_a_flat_blurred_t1w_is_tied_to_its_t2w_and_its_other_t1w(study, real):
    t1w, t2w = (real(f"protocols/sub-01/ses-1/anat/*_{suffix}") for suffix in ("T1w", "T2w"))
    flat = faults.flat_and_blurred(real(RESCAN), 2)
    tables = study({"sub-a_ses-1_T1w": flat, "sub-a_ses-1_T2w": t2w, "sub-a_ses-1_ce-gad_T1w": t1w})
    assert verdicts(tables) == ["same"] * 3 and float(tables["scans"][0]["anatomy"]) < 0.7


def test_a_scan_too_poor_to_confirm_is_possibly_the_same_person_under_another_id(study, real):
    noisy = faults.noise(real("protocols/sub-03/ses-2/anat/*_T1w"), 0.7)
    tables = study({"sub-a_ses-1_FLAIR": real("protocols/sub-03/ses-1/anat/*_FLAIR"), "sub-b_ses-1_T1w": noisy})
    assert [row["kind"] for row in tables["findings"]] == ["possibly_same_person"]


def test_strangers_under_one_id_are_found_in_every_contrast(study, real):
    names = {"T1w": "sub-01/ses-1", "T2w": "sub-03/ses-1", "FLAIR": "sub-20/ses-2"}
    tables = study({f"sub-a_ses-1_{suffix}": real(f"protocols/{who}/anat/*_{suffix}") for suffix, who in names.items()})
    assert [row["kind"] for row in tables["findings"]] == ["different_people_same_id"] * 3
