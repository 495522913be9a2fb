"""Both levels of bids_sift as parts of one Nipype workflow of your own.

python embed.py BIDS_DIR OUT_DIR WORK_DIR
"""

import argparse
from pathlib import Path

from bids_sift.dataset.discovery import Selection, discover
from bids_sift.stages.group import init_group_wf
from bids_sift.stages.participant import init_participant_wf

# isort: split
# Importing a stage first turns off Nipype's check for a newer version, which uses the network.
from nipype import Function, Node, Workflow


def write_note(n_findings: int, verdict: list[str], path: str) -> str:
    """Stands for a step of your own. Nipype runs it from its source, so it imports what it needs."""
    from pathlib import Path

    Path(path).write_text("\n".join([f"findings: {n_findings}", *verdict, ""]), encoding="utf-8")
    return path


def run(bids_dir: Path, out_dir: Path, work_dir: Path) -> None:
    """Run both levels, and then a node that takes their outputs. A second run processes only the new scans."""
    participant, group = init_participant_wf(discover(bids_dir, Selection()), out_dir), init_group_wf()
    note = Node(Function(function=write_note), name="note")
    note.inputs.path = str(work_dir.absolute() / "note.txt")  # a node runs in a folder of its own
    workflow = Workflow("mine", base_dir=str(work_dir.absolute()))
    workflow.connect(participant, "outputnode.out_dir", group, "inputnode.out_dir")
    workflow.connect([(group, note, [("outputnode.n_findings", "n_findings"), ("outputnode.verdict", "verdict")])])
    workflow.run("Linear")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Run bids_sift's stages in a Nipype workflow.")
    for name in ("bids_dir", "out_dir", "work_dir"):
        parser.add_argument(name, type=Path)
    run(**vars(parser.parse_args()))
