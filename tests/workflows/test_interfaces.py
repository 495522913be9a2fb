"""The interfaces and the workflows, as researchers use them in pipelines of their own."""

import re
import runpy
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from bids import BIDSLayout

import bids_sift
from bids_sift import interfaces as sift
from bids_sift.dataset.discovery import Selection, discover
from bids_sift.errors import BidsSiftError
from bids_sift.interfaces.scan import ProcessScan
from bids_sift.stages.group import init_group_wf
from bids_sift.stages.participant import init_participant_wf
from bids_sift.store.cohort import origins
from bids_sift.store.distance_table import read_distances
from tests.support import dataset, finished, finished_pair, reference, run_here, scan_path, stamps, table

# isort: split
from nipype import Function, Node, Workflow

PAGE = Path(__file__).parents[2] / "docs/nipype.md"


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stored(pattern):
    return sorted(map(str, reference().glob(f"sub-*/*/anat/*_{pattern}")))


def test_the_page_of_the_manual_runs_and_runs_nothing_twice(demo_dir):
    shutil.copytree(demo_dir, "demo")
    for folder in sorted(Path("demo/bids").glob("sub-*"))[8:]:
        shutil.rmtree(folder)
    Path("page.py").write_text("\n".join(re.findall(r"(?s)```python\n(.*?)```", PAGE.read_text())))
    names = runpy.run_path("page.py")
    assert len(names["masks"]) == len(names["matrix"]) and len(names["votes"]) > 0
    drawn = re.findall(r"(\w+) --> (?=(\w+))", PAGE.read_text())
    assert set(drawn) == {(a.name, b.name) for a, b in names["chain"]._graph.edges}
    assert all(f"<!-- {kind} -->" in Path("work/chain/draw/distances.svg").read_text() for kind in ("SM", "MZ", "UR"))
    twins = [row for row in table(Path("work/chain/family/relatives.tsv")) if row["labelled"] == "MZ"]
    assert any(row["rank"] == "1" for row in twins)
    ours, theirs = (table(Path(folder, "predictions.tsv")) for folder in ("work/chain/sex", "demo/out/group"))
    assert [list(ours[0]), len(ours)] == [list(theirs[0]), 8]
    before = stamps(Path("work"), "*.npz") | stamps(Path("work"), "*.tsv")
    names["chain"].run()
    assert stamps(Path("work"), "*.npz") | stamps(Path("work"), "*.tsv") == before


def chained(image, **mask):
    """The outputs of the three steps of a scan."""
    strip = sift.SkullStrip(in_file=image, **mask).run().outputs
    keypoints = sift.ExtractKeypoints(in_file=strip.out_file, spacing=strip.spacing).run().outputs.out_file
    return strip, keypoints, sift.AlignKeypoints(in_file=keypoints, in_image=image, **mask).run().outputs


def assert_as_the_command(image, folder, **mask):
    strip, keypoints, aligned = chained(image, **mask)
    for ours in (strip.mask_file, keypoints, aligned.transform_file, aligned.likeness_file):
        (theirs,) = folder.glob(f"*_{ours.rpartition('_')[2]}")
        assert Path(ours).read_bytes() == theirs.read_bytes(), ours


def test_a_scans_three_steps_give_the_commands_files():
    bids, out = finished_pair()
    assert_as_the_command(scan_path(bids, "02"), out / "sub-02/ses-1/anat")


@pytest.mark.parametrize("masked", [False, True])
def test_so_they_do_for_a_real_head_with_or_without_its_mask(data, masked):
    masks, name = data / "ixi/derivatives/masks", "sub-IXI013"
    flags = ("--participant-label", name, *(("--derivatives", masks) if masked else ()))
    assert run_here(data / "ixi", Path("out").absolute(), "participant", *flags) == 0
    mask = {"in_mask": next(masks.glob(f"{name}/anat/*.nii.gz"))} if masked else {}
    assert_as_the_command(data / f"ixi/{name}/anat/{name}_T1w.nii.gz", Path("out", name, "anat"), **mask)


def test_a_cohorts_steps_give_the_commands_tables(tmp_path):
    bids, out = finished(tmp_path)
    rows = "".join(f"sub-0{n}\t{'FM'[n % 2]}\t{'AB'[n < 5]}\n" for n in range(1, 9))
    (labels := bids / "participants.tsv").write_text(f"participant_id\tsex\tarm\n{rows}")
    assert run_here(bids, out, "group", "--predict", "arm") == 0
    index = sift.BuildIndex(in_files=stored("keypoints.npz")).run().outputs.index_dir
    distances = sift.SoftJaccard(index_dir=index).run().outputs.out_file
    square = pd.read_csv(distances, sep="\t", index_col=0)
    pd.testing.assert_frame_equal(square, bids_sift.distance_matrix(out), check_dtype=False)
    given = {"labels_file": labels, "likeness_files": stored("likeness.npz")}
    for step in (
        sift.PredictFamily(distances_file=distances, **given),
        sift.PredictLabel(index_dir=index, column="arm", **given),
    ):
        path = Path(step.run().outputs.out_file)
        ours, theirs = (pd.read_csv(file, sep="\t") for file in (path, out / "group" / path.name))
        pd.testing.assert_frame_equal(ours, theirs, atol=2e-3)
    with pytest.raises(BidsSiftError, match="no values of weight"):
        sift.PredictLabel(index_dir=index, column="weight", **given).run()
    assert sift.BuildIndex(in_files=stored("keypoints.npz")[1:]).run().outputs.index_dir != index
    with pytest.raises(BidsSiftError, match="several scans are called x"):
        sift.BuildIndex(in_files=stored("keypoints.npz")[:2], names=["x", "x"]).run()


def test_a_bad_scan_raises_and_is_named():
    noise = np.random.default_rng(0).random((60, 60, 60), np.float32)
    nib.save(nib.Nifti1Image(noise, np.diag([2.0, 2, 2, 1])), "noise.nii")
    Path("cut.nii.gz").write_bytes(scan_path(finished_pair()[0], "02").read_bytes()[:5000])
    for step, name in (
        (sift.SkullStrip, "noise.nii"),
        (sift.SkullStrip, "cut.nii.gz"),
        (sift.ExtractKeypoints, "cut.nii.gz"),
    ):
        with pytest.raises(BidsSiftError, match=name):
            step(in_file=name).run()
    with pytest.raises(BidsSiftError, match=r"noise_keypoints\.npz: does not align"):
        sift.AlignKeypoints(in_file=sift.ExtractKeypoints(in_file="noise.nii").run().outputs.out_file).run()


@pytest.mark.parametrize("name", sift.__all__)
def test_help_explains_every_input_and_output(name):
    step = getattr(sift, name)
    text = " ".join(step.help(returnhelp=True).split())
    for spec in (step.input_spec(), step.output_spec()):
        assert all(" ".join(trait.desc.split()[:3]) in text for _, trait in spec.items())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x\ta\tb\na\t0\t1\nb\t2\t0\n", "not symmetric"),
        (",a,b\na,0,1\nc,1,0\n", "row 'c'"),
        (",a,b\na,0,x\nb,x,0", "float"),
    ],
)
def test_a_table_that_is_no_square_of_distances_is_refused(text, cause):
    Path("d.tsv").write_text(text)
    with pytest.raises(BidsSiftError, match=f"d.tsv: is no square table.*{cause}"):
        read_distances(Path("d.tsv"))


def test_a_table_of_distances_may_have_been_through_a_spreadsheet():
    Path("d.csv").write_text("\ufeff;a;b;\r\nb;1,5;0;\r\n;;;\r\na;0;1,5;\r\n", newline="")
    names, distances = read_distances(Path("d.csv"))
    assert (names, distances.tolist()) == (["a", "b"], [[0, 1.5], [1.5, 0]])


def test_both_levels_are_parts_of_one_graph_with_relative_paths_and_a_layout():
    layout = BIDSLayout(dataset(Path("bids"), ["02", "03"]), validate=False)
    assert origins(layout, Path("out"), None, ())[0].bids_dir == Path("bids").absolute()

    def run():
        participant, group = init_participant_wf(discover(layout, Selection())), init_group_wf()
        participant.inputs.inputnode.out_dir = "out"
        mine = Node(Function(function="def take(masks, pairs):\n    return [*masks, pairs]"), name="mine")
        workflow = Workflow("both", base_dir=str(Path("work").absolute()))
        workflow.connect(participant, "outputnode.out_dir", group, "inputnode.out_dir")
        workflow.connect(
            [(participant, mine, [("outputnode.masks", "masks")]), (group, mine, [("outputnode.pairs", "pairs")])]
        )
        return {node.name: node for node in workflow.run("Linear")}

    nodes = run()
    assert {"sub-02_ses-1_T1w", "sub-03_ses-1_T1w"} < set(nodes)
    *masks, pairs = map(Path, nodes["mine"].result.outputs.out)
    assert masks == sorted(Path("out").absolute().rglob("*_mask.nii.gz")) and len(masks) == 2
    assert table(pairs) == table(finished_pair()[1] / "group/pairs.tsv")
    before = stamps(Path("out"), "*_keypoints.*")
    run()
    assert stamps(Path("out"), "*_keypoints.*") == before


def test_a_lone_node_with_a_relative_folder_keeps_its_results():
    source = discover(finished_pair()[0], Selection()).sources[0]
    Node(ProcessScan(source=source, out_dir="out"), name="scan", base_dir=str(Path("work").absolute())).run()
    assert list(Path("out").rglob("*_keypoints.npz")) and not list(Path("work").rglob("*_keypoints.npz"))


def test_a_database_of_pybids_is_accepted(tmp_path):
    bids, out = finished(tmp_path, ["02", "03"])
    BIDSLayout(bids, validate=False, database_path="db")
    assert run_here(bids, out, "participant", "--bids-database-dir", "db") == 0
