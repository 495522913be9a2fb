"""Moves of microscopy, NIRS, EEG, MEG and spectra, of links, and of files that BIDS does not know."""

import io

import pytest
from scipy.io import loadmat, savemat

from tests.repair.judges import at, build, move, read, repaired, snapshot

T1W = "anat/T1w.nii.gz"


@pytest.fixture
def root(tmp_path):
    return tmp_path / "bids"


def swap(first, second):
    return (first, second), (second, first)


def refusal(root, capsys, *rows):
    before = snapshot(root, ())
    assert move(root, *rows) == 65 and snapshot(root, ()) == before
    return capsys.readouterr().err


def rows_of(root, path):
    return [line.replace("\t", " ") for line in (root / path).read_text().splitlines()[1:]]


@pytest.mark.parametrize("ending", [".ome.tif", ".ome.btf", ".ome.zarr/0/chunk"])
def test_a_micrograph_keeps_its_sidecar_and_its_row(root, ending):
    stems = [at(n, "micr/sample-A_SPIM") for n in "12"]
    files = {stem + ending: None for stem in stems} | {f"{stem}.json": {"Of": stem[4]} for stem in stems}
    files["samples.tsv"] = "sample_id\tparticipant_id\tkind\nsample-A\tsub-1\tone\nsample-A\tsub-2\ttwo\n"
    with repaired(root, files, *swap(*(stem + ending.partition("/")[0] for stem in stems)), judged=False):
        assert (root / (stems[0] + ending)).read_text() == stems[1] + ending
        assert read(root, f"{stems[0]}.json") == {"Of": "2"}
        assert rows_of(root, "samples.tsv") == ["sample-A sub-2 one", "sample-A sub-1 two"]


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        (("sub-1/ses-2", "sub-2/ses-2"), ["T 1 n/a", "T 2 n/a", "A 1 T", "B 2 T", "C 2 n/a"]),
        (("sub-1", "sub-3"), ["T 3 n/a", "A 3 T", "B 3 T", "C 2 n/a"]),
        (
            (at("1/2", "micr/sample-B_SEM.png"), at("1/2", "micr/sample-D_SEM.png")),
            ["T 1 n/a", "A 1 T", "D 1 T", "C 2 n/a"],
        ),
    ],
)
def test_the_row_of_a_sample_follows_with_what_it_is_derived_from(root, row, expected):
    files = {at(ids, f"micr/sample-{s}_SEM.png"): None for ids, s in (("1/1", "A"), ("1/2", "B"), ("2/1", "C"))}
    files["samples.tsv"] = "sample_id\tparticipant_id\tderived_from\n" + "".join(
        f"sample-{s}\tsub-{n}\t{parent}\n"
        for s, n, parent in (("T", 1, "n/a"), ("A", 1, "sample-T"), ("B", 1, "sample-T"), ("C", 2, "n/a"))
    )
    with repaired(root, files, row, judged=False):
        found = [line.replace("sample-", "").replace("sub-", "") for line in rows_of(root, "samples.tsv")]
        assert sorted(found) == sorted(expected)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([("sub-1/ses-2", "sub-1/ses-late")], "1 1, 1 late, 2 1, 2 5"),
        (swap("sub-1/ses-1", "sub-1/ses-2"), "1 2, 1 1, 2 1, 2 5"),
        ([("sub-1/ses-2", "sub-2/ses-3")], "1 1, 2 3, 2 1, 2 5"),
        ([("sub-1/ses-1", "sub-2/ses-3"), ("sub-1/ses-2", "sub-2/ses-4")], "2 3, 2 4, 2 1, 2 5"),
        # Here the scans were misfiled, and the scores are right where they are.
        (swap("sub-1/ses-2", "sub-2/ses-1"), "1 1, 1 2, 2 1, 2 5"),
        ([("sub-1/ses-2", "sub-2/ses-5")], "1 1, 1 2, 2 1, 2 5"),
    ],
)
def test_phenotypes_follow_a_session_unless_they_may_be_the_first_persons(root, rows, expected):
    def table(visits):
        pairs = enumerate(visit.split() for visit in visits.split(", "))
        return "participant_id\tsession_id\tq\n" + "".join(f"sub-{a}\tses-{b}\t{q}\n" for q, (a, b) in pairs)

    files = {at(ids, T1W): None for ids in ("1/1", "1/2", "2/1")} | {"phenotype/q.tsv": table("1 1, 1 2, 2 1, 2 5")}
    with repaired(root, files, *rows, judged=False):
        assert (root / "phenotype/q.tsv").read_text() == table(expected)


@pytest.mark.parametrize(
    ("recording", "shared"),
    [
        ("nirs/task-a_run-{}_nirs.snirf", ["nirs/optodes.tsv", "nirs/coordsystem.json"]),
        ("ieeg/task-a_run-{}_ieeg.edf", ["ieeg/space-ACPC_electrodes.tsv", "ieeg/space-ACPC_coordsystem.json"]),
        ("meg/task-a_run-{}_meg.con", ["meg/acq-HEAD_headshape.pos", "meg/acq-crosstalk_meg.fif"]),
    ],
)
def test_a_run_keeps_what_serves_its_whole_session_or_is_refused(root, capsys, recording, shared):
    files = {at(f"{n}/1", recording.format(run)): None for n in "12" for run in "12"}
    files |= {at(f"{n}/1", end): f'{{"Of": {n}}}' for n in "12" for end in shared}
    moved = at("1/1", recording.format(2))
    message = refusal(build(root, files), capsys, (moved, at("2/1", recording.format(3))))
    assert shared[0].rpartition("_")[2].rpartition("/")[2].partition(".")[0] in message
    with repaired(root, files, (moved, at("2/2", recording.format(3))), judged=False):
        for ids, owner in (("1/1", 1), ("2/1", 2), ("2/2", 1)):
            for end in shared:
                (found,) = (root / at(ids, end)).parent.glob(f"*{end.partition('/')[2]}")
                assert found.read_text() == f'{{"Of": {owner}}}'


def test_optodes_that_serve_no_recording_are_not_overwritten(root, capsys):
    build(root, {at("1", "nirs/task-a_nirs.snirf"): None} | {at(n, "nirs/optodes.tsv"): None for n in "12"})
    assert at("2", "nirs/optodes.tsv") in refusal(root, capsys, (at("1", "nirs/task-a_nirs.snirf"), "sub-2/nirs"))


def test_a_coordinate_system_names_the_head_shape_that_went_with_it(root):
    files = {at("1", f"meg/task-{task}_meg.con"): None for task in "ab"} | {at("1", "meg/headshape.pos"): None}
    files[at("1", "meg/coordsystem.json")] = {"DigitizedHeadPoints": "sub-1_headshape.pos"}
    with repaired(root, files, (at("1", "meg/task-b_meg.con"), "sub-2/meg"), judged=False):
        assert [read(root, path) for path in root.glob("sub-2/meg/*.json")] == [
            {"DigitizedHeadPoints": "sub-2_headshape.pos"}
        ]


def test_a_spectrum_is_parted_from_a_reference_that_stays(root):
    files = {at("1", f"mrs/{suffix}.nii.gz"): None for suffix in ("svs", "mrsref")}
    files[at("1", "mrs/svs.json")] = {"ReferenceSignal": [f"bids::{at('1', 'mrs/mrsref.nii.gz')}"], "A": 1}
    with repaired(root, files, (at("1", "mrs/svs.nii.gz"), "sub-2/mrs"), judged=False):
        assert read(root, at("2", "mrs/svs.json")) == {"A": 1}


def eeglab_set(samples, nested=False, compressed=False):
    fields = {"setname": "mine", "data": samples, "datfile": samples, "srate": 250.0, "event": [{"type": "go"}] * 3}
    savemat(stream := io.BytesIO(), {"EEG": fields} if nested else fields, do_compression=compressed)
    return stream.getvalue()


@pytest.mark.parametrize(("nested", "compressed"), [(False, False), (True, False), (True, True)])
def test_an_eeglab_set_names_its_own_samples(root, nested, compressed):
    stems = [at("1", f"eeg/task-{task}_eeg") for task in ("a", "muchlonger")]
    files = {f"{stem}.set": eeglab_set(f"{stem[10:]}.fdt", nested, compressed) for stem in stems}
    files |= {f"{stem}.fdt": None for stem in stems}
    with repaired(root, files, *swap(*(f"{stem}.set" for stem in stems)), judged=False):
        for stem, other in zip(stems, stems[::-1], strict=True):
            fields = loadmat(root / f"{stem}.set", simplify_cells=True)
            fields = fields.get("EEG", fields)
            assert (root / "sub-1/eeg" / fields["data"]).read_text() == f"{other}.fdt"
            assert (fields["datfile"], fields["srate"], len(fields["event"])) == (fields["data"], 250, 3)


def test_a_set_with_an_outdated_name_inside_does_not_take_the_samples_that_arrive(root):
    stays, arrives = at("1", "eeg/task-a_eeg"), at("2", "eeg/task-b_eeg")
    files = {f"{stem}.fdt": None for stem in (stays, arrives)}
    files |= {f"{stays}.set": eeglab_set("sub-1_task-b_eeg.fdt"), f"{arrives}.set": eeglab_set("sub-2_task-b_eeg.fdt")}
    with repaired(root, files, (f"{arrives}.set", "sub-1/eeg"), judged=False):
        assert loadmat(root / f"{stays}.set", simplify_cells=True)["data"] == "sub-1_task-a_eeg.fdt"


@pytest.mark.parametrize(
    ("files", "row", "message"),
    [
        (
            {at("1", "eeg/task-a_eeg.set"): b"MATLAB 7.3".ljust(124) + b"\0\2IM", at("1", "eeg/task-a_eeg.fdt"): None},
            ("sub-1", "sub-2"),
            "save the set from EEGLAB as one file",
        ),
        ({at("1", "anat/T1w.xyz"): None}, (at("1", "anat/T1w.xyz"), "sub-2/anat"), "does not understand"),
        (
            {at("1", "anat/T1w.nhdr"): "data file: sub-1_T1w.raw\n", at("1", "anat/T1w.raw"): None},
            ("sub-1", "sub-2"),
            "names sub-1_T1w.raw inside",
        ),
        ({at("ab", T1W): None}, ("sub-1", "sub-AB"), "differs from sub-ab only in letter case"),
        ({"participants.tsv": "participant_id\nsub-1\nsub-ab\n"}, ("sub-1", "sub-AB"), "only in letter case"),
        ({at("3/pre", T1W): None}, ("sub-1", "sub-1/ses-Pre"), "differs from ses-pre only in letter case"),
        ({".gitmodules": "[submodule]\n\tpath = code\n", "code/.keep": ""}, ("sub-1", "sub-2"), "datalad get -n code"),
        ({".gitmodules": "[submodule]\n\tpath = sub-1/ses-9\n"}, ("sub-1", "sub-2"), "datalad get -n sub-1/ses-9"),
    ],
)
def test_what_cannot_be_kept_whole_is_refused(root, capsys, files, row, message):
    assert message in refusal(build(root, files | {at("1", "anat/T2w.nii.gz"): None}), capsys, row)


def test_stray_files_go_along_with_their_folder_and_an_id_may_change_its_case(root):
    files = {at("ab", end): None for end in (T1W, "anat/T1w.log")} | {"sub-ab/notes.txt": None}
    with repaired(root, files | {"participants.tsv": "participant_id\nsub-ab\n"}, ("sub-ab", "sub-AB"), judged=False):
        assert (root / at("AB", "anat/T1w.log")).is_file() and (root / "sub-AB/notes.txt").is_file()


@pytest.mark.parametrize(
    ("link", "target"), [("sub-1/ses-9", "../../away"), ("sub-1/ses-1/dwi", "gone"), ("sub-3/ses-1", "../sub-1/ses-1")]
)
def test_a_linked_folder_is_neither_moved_nor_changed(root, capsys, link, target):
    build(root, {at("1/1", T1W): None, at("3/2", T1W): None, "../away/anat/a.nii.gz": None})
    (root / link).symlink_to(target)
    assert f"{link}: is a link to" in refusal(root, capsys, ("sub-1", "sub-2"))


def test_links_anywhere_read_the_same_bytes_afterwards(root):
    sidecar = at("1/1", "fmap/dir-AP_epi.json")
    files = {at(ids, T1W): None for ids in ("1/1", "2/1", "3/1")} | {at("1/1", "fmap/dir-AP_epi.nii.gz"): None}
    build(root, files | {sidecar: {"IntendedFor": at("1/1", T1W)[6:]}, "derivatives/x/README": None})
    links = {
        at("3/1", "anat/T2w.nii.gz"): f"../../../{at('1/1', T1W)}",
        at("3/1", "anat/PDw.nii.gz"): root / at("2/1", T1W),
        "derivatives/x/orig.nii.gz": f"../../{at('1/1', T1W)}",
        "derivatives/x/epi.json": f"../../{sidecar}",
    }
    for link, target in links.items():
        (root / link).symlink_to(target)
    contents = {link: (root / link).read_bytes() for link in links}
    with repaired(root, {}, *swap("sub-1/ses-1", "sub-2/ses-1"), judged=False):
        assert {link: (root / link).read_bytes() for link in links} == contents


def test_a_link_through_a_linked_folder_keeps_its_way_and_a_loop_stops_nothing(root):
    build(root, {at("1", T1W): None, at("3", T1W): None, "../away/scan": None})
    (root / "sourcedata").symlink_to("../away")
    (root / at("1", "anat/T2w.nii.gz")).symlink_to("../../sourcedata/scan")
    (root / "sub-3/loop").symlink_to("loop/x")
    with repaired(root, {}, ("sub-1", "sub-2/ses-1"), judged=False):
        assert str((root / at("2/1", "anat/T2w.nii.gz")).readlink()) == "../../../sourcedata/scan"
