"""Both stages of bids_sift inside a Nipype workflow of your own.

    python embed.py BIDS_DIR OUT_DIR WORK_DIR

It takes two runs, because the group graph is planned from what the participant graph has written.
"""

import argparse
import tempfile
from pathlib import Path

from bids_sift.dataset.discovery import Selection, discover
from bids_sift.labels.loading import LabelColumns
from bids_sift.settings import GroupSettings
from bids_sift.stages.group import init_group_wf
from bids_sift.stages.participant import init_participant_wf
from bids_sift.store.cohort import load_cohort, origins
from bids_sift.store.derivatives import describe_dataset

# isort: split
# Importing a stage first turns off Nipype's check for a newer version, which uses the network.
from nipype import Function, Node, Workflow


def write_note(n_findings: int, verdict: list[str], path: str) -> str:
    """Stands for a step of your own. Nipype runs it from its source, so it imports what it needs."""
    from pathlib import Path

    Path(path).write_text("\n".join([f"findings: {n_findings}", *verdict, ""]), encoding="utf-8")
    return path


def scans_workflow(bids_dir: Path, out_dir: Path, work_dir: Path) -> Workflow:
    """Your workflow, with the participant stage as one part. Your other nodes go beside it."""
    discovery = discover(bids_dir, Selection(modalities=("T1w",)))
    describe_dataset(out_dir, discovery.links)
    workflow = Workflow("my_scans", base_dir=str(work_dir))
    workflow.add_nodes([init_participant_wf(discovery.sources, out_dir)])
    return workflow


def cohort_workflow(bids_dir: Path, out_dir: Path, work_dir: Path, plan_dir: Path) -> Workflow:
    """The group stage, with a node of your own that takes its outputs. ``plan_dir`` must be this run's alone."""
    settings = GroupSettings()
    cohort = load_cohort(origins(bids_dir, out_dir, None, ()), Selection(modalities=()), settings, LabelColumns())
    group = init_group_wf(cohort, out_dir, plan_dir, settings)
    note = Node(Function(function=write_note), name="note")
    note.inputs.path = str(work_dir / "note.txt")
    workflow = Workflow("my_cohort", base_dir=str(work_dir))
    workflow.connect([(group, note, [("conclude.n_findings", "n_findings"), ("conclude.verdict", "verdict")])])
    return workflow


def run(bids_dir: Path, out_dir: Path, work_dir: Path) -> None:
    """Run both, one step after another. The paths must be absolute, since Nipype changes folder."""
    work_dir.mkdir(parents=True, exist_ok=True)
    scans_workflow(bids_dir, out_dir, work_dir).run("Linear")
    with tempfile.TemporaryDirectory(dir=work_dir) as plan_dir:
        cohort_workflow(bids_dir, out_dir, work_dir, Path(plan_dir)).run("Linear")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Run bids_sift's stages in a Nipype workflow.")
    for name in ("bids_dir", "out_dir", "work_dir"):
        parser.add_argument(name, type=lambda text: Path(text).absolute())
    run(**vars(parser.parse_args()))
