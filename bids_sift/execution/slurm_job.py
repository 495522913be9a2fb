"""What a SLURM job runs: one pickled Nipype node. It leaves its answer beside the pickle."""

import pickle
import sys
import traceback
from pathlib import Path

from bids_sift.execution.messages import set_up_logging
from bids_sift.execution.pool import import_quickly
from bids_sift.files import write_text


def answer_file(node_file: Path) -> Path:
    """Appears when the node has ended: empty if all went well, else with the traceback."""
    return node_file.with_suffix(".answer")


def main(node_file: Path) -> int:
    """Run the node, and return the job's exit code."""
    failure = ""
    try:
        import_quickly("bids_sift.interfaces.base")
        node = pickle.loads(node_file.read_bytes())
        set_up_logging(1)
        node.run()
    except Exception:
        print(failure := traceback.format_exc(), file=sys.stderr)
    write_text(answer_file(node_file), failure)
    return int(bool(failure))


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
