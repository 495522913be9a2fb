"""``verify`` against a simulated biobank: one real T1w, and a real DICOM visit of five series."""

import shutil
import tarfile
from pathlib import Path

from benchmarks.biobank_cohort import real_records, simulate_biobank
from benchmarks.common import PROGRAM, run
from benchmarks.kept import keeping_parser, made_once, workshop
from benchmarks.watching import watched

_SERIES = ("5_anat", "6_anat", "7_func", "8_gre", "17_DWI")  # two T1w, BOLD, a field map's magnitude, and diffusion
_ASKED = "protocols/sub-01/ses-2/anat/sub-01_ses-2_T1w.nii.gz"


def _unpack_visit(archive: Path, folder: Path) -> None:
    with tarfile.open(archive) as members:
        members.extractall(
            folder, (own for own in members if Path(own.name).parent.name.startswith(_SERIES)), filter="data"
        )


def main() -> None:
    """The biobank has the T1w's person, and not the DICOM visit's. So one is confirmed, and one must rule all out."""
    parser = keeping_parser(__doc__)
    parser.add_argument("--scans", type=int, default=100_000)
    parser.add_argument("--runs", type=int, default=3)
    args = parser.parse_args()
    with workshop(args.keep) as folder:
        heads, clinical = (real_records(args.data, folder, name) for name in ("ixi", "protocols"))
        hidden = {stored: "sub-01" for stored in clinical if stored.scan.name.startswith("sub-01_ses-1")}

        def simulate(place: Path) -> None:
            simulate_biobank(place, heads, hidden, args.scans, 5)

        bank = made_once(folder / f"verify-{args.scans}", simulate)
        if not (bank / "out/group.html").exists():
            run([*PROGRAM, bank / "raw", bank / "out", "group", "--checks", "identity", "--mem-gb", 8])
        visit = made_once(folder / "visit", lambda place: _unpack_visit(args.data / "dicom/siemens.tar.xz", place))
        image = shutil.copyfile(args.data / _ASKED, folder / "T1w.nii.gz")
        for title, path in (("one T1w", image), (f"{len(_SERIES)} DICOM series", visit)):
            for _ in range(args.runs):
                cost = watched([*PROGRAM, "verify", bank / "out", path], inside=bank)
                print(f"{title} against {args.scans:,} scans: {cost}", flush=True)


if __name__ == "__main__":
    main()
