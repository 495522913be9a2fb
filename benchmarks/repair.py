"""Time a large repair: python -m benchmarks.repair [SESSIONS MOVED], by default 1,000 sessions of 10,000.

Each session has 13 small files: four scans with their sidecars, gradients and events, a field map that names a run,
and a table of scans. Each participant has a table of sessions and a sidecar that their runs inherit.
"""

import json
import resource
import sys
from pathlib import Path

from benchmarks.common import PROGRAM, run, scratch, timed

SCANS = ("anat/{}_T1w", "func/{}_task-x_bold", "dwi/{}_dwi", "fmap/{}_dir-AP_epi")
OTHERS = ("dwi/{}_dwi.bval", "dwi/{}_dwi.bvec", "func/{}_task-x_events.tsv", "func/{}_task-x_physio.tsv.gz")


def _session(name: str, label: str) -> dict[str, str]:
    ids = f"{name}_{label}"
    files = {scan.format(ids) + end: "{}" for scan in SCANS for end in (".nii.gz", ".json")}
    files |= {other.format(ids): ids for other in OTHERS}
    files[f"fmap/{ids}_dir-AP_epi.json"] = json.dumps({"IntendedFor": [f"{label}/func/{ids}_task-x_bold.nii.gz"]})
    files[f"{ids}_scans.tsv"] = "filename\tacq_time\n" + "".join(f"{s.format(ids)}.nii.gz\t2020-01-01\n" for s in SCANS)
    return {f"{label}/{path}": text for path, text in files.items()}


def build(root: Path, sessions: int) -> list[str]:
    """A dataset with two sessions for each participant. Returns the participants."""
    names = [f"sub-{number:05}" for number in range(sessions // 2)]
    for name in names:
        files = _session(name, "ses-1") | _session(name, "ses-2")
        files[f"{name}_sessions.tsv"] = f"session_id\tsite\nses-1\t{name}\nses-2\t{name}\n"
        files[f"{name}_task-x_bold.json"] = json.dumps({"InstitutionName": name})
        for path, text in files.items():
            (root / name / path).parent.mkdir(parents=True, exist_ok=True)
            (root / name / path).write_text(text)
    (root / "dataset_description.json").write_text('{"Name": "Large", "BIDSVersion": "1.10.0"}')
    (root / "participants.tsv").write_text("\n".join(["participant_id", *names, ""]))
    return names


def _processor_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def main() -> None:
    sessions, moved = map(int, sys.argv[1:3] or (10_000, 1000))
    with scratch() as folder:
        seconds, names = timed(build, root := folder / "bids", sessions)
        print(f"{sessions:,} sessions, written in {seconds:.1f} s; the second of {moved:,} participants move up one id")
        rows = (f"{names[n]}/ses-2\t{names[(n + 1) % moved]}/ses-2\n" for n in range(moved))
        (table := folder / "moves.tsv").write_text("old_path\tnew_path\n" + "".join(rows))
        calls = {"preview": ["--moves", table], "apply": ["--moves", table, "--apply"], "undo": ["--undo"]}
        for title, flags in calls.items():
            start, seconds = _processor_seconds(), run([*PROGRAM, "repair", root, *flags])
            print(f"{title:8}{seconds:6.1f} s, with {_processor_seconds() - start:.1f} s of processor time")


if __name__ == "__main__":
    main()
