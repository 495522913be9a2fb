"""The arguments of the BIDS App and of the other commands."""

import argparse
import difflib
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from bids_sift import __version__, settings
from bids_sift.cli.descriptor import descriptor_text
from bids_sift.errors import UsageError
from bids_sift.settings import LEVELS, ScanSettings, SimilaritySettings

LABEL_ROLES = ("participant", "sex", "age", "family", "mother", "father", "zygosity")
COMMANDS = {
    "demo": "simulate a cohort in DIR/bids and run both levels into DIR/out",
    "check": "check DICOM or plain folders of images, and find the people who are in several folders",
    "verify": "tell whether a new visit is the person that it claims to be, by a study's outputs",
    "repair": "show, apply or undo the moves that close cases; by default it only shows them",
    "forget": "erase participants from an output folder, and keep everybody else's results",
    "extract": "write one image's keypoints",
    "register": "find the transform between two volumes",
    "compare": "tell whether two scans show the same person",
    "query": "find the scans of a finished cohort that are nearest to new images",
    "export": "write a pack, with which another study can find shared people without learning any id",
}


class Parser(argparse.ArgumentParser):
    """Takes ``_`` for ``-`` in flags, and reports wrong usage with the exit code for it."""

    def __init__(self, prog: str, description: str, epilog: str | None = None) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(prog, description=description, epilog=epilog, formatter_class=formatter, allow_abbrev=False)
        self._names_a_level = False

    def parse(self, argv: list[str]) -> argparse.Namespace:
        """Parse a command line."""
        self._names_a_level = any(word in LEVELS for word in argv) and any(word.startswith("-") for word in argv)
        parts = (word.partition("=") if word.startswith("--") else ("", "", word) for word in argv)
        return self.parse_args([flag.replace("_", "-") + equals + value for flag, equals, value in parts])

    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments: --"):
            flags = [flag for action in self._actions for flag in action.option_strings]
            for flag in difflib.get_close_matches(message.split()[2].partition("=")[0], flags, 1, 0.8):
                message += f"; did you mean {flag}?"
        elif message.startswith("the following arguments are required") and self._names_a_level:
            message += "; put them first, since a flag that takes a list takes every word after it"
        raise UsageError(f"{message} (see {self.prog} --help)")


def _number(kind: type, least: float, most: float = math.inf) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        if not least <= (value := kind(text)) <= most or math.isinf(value):
            raise argparse.ArgumentTypeError(
                f"{text} is out of range: the least is {least}" + (f", the most {most}" if most < math.inf else "")
            )
        return value

    convert.__name__ = kind.__name__
    return convert


class _PrintDescriptor(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *unused: Any) -> None:  # type: ignore[override]
        sys.stdout.write(descriptor_text(parser))
        parser.exit()


def _choice(group: Any, flag: str, choices: tuple[str, ...], default: str, text: str) -> None:
    group.add_argument(flag, choices=choices, default=default, help=f"{text} (default: {default})")


def _list(group: Any, flag: str, metavar: str, text: str, kind: type = str) -> None:
    group.add_argument(flag, nargs="+", action="extend", type=kind, metavar=metavar, help=text)


def _orientation(group: Any) -> None:
    text = "keypoint frames from gradient maxima or from structure-tensor axes"
    _choice(group, "--orientation", settings.ESTIMATORS, ScanSettings.orientation, text)


def _scan_options(group: Any, skull_strip: str = ScanSettings.skull_strip) -> None:
    text = "auto leaves stripped scans alone and strips heads with the atlas; none keeps the whole image"
    _choice(group, "--skull-strip", settings.SKULL_STRIP, skull_strip, text)
    _orientation(group)
    _choice(group, "--dwi-descriptor", settings.DWI_DESCRIPTORS, ScanSettings.dwi_descriptor, "for diffusion scans")


def _keypoints_only(group: Any) -> None:
    text = "store no likeness of the image, and do without what needs one; fewer scans can then be confirmed"
    group.add_argument("--keypoints-only", action="store_true", help=text)


def _resource_options(group: Any) -> None:
    text = "processors to use in all (default: all that the job has)"
    group.add_argument("--nprocs", "--n-cpus", "--nthreads", type=_number(int, 1), metavar="N", help=text)
    text = "threads for each worker; only deepbet uses more than one (default: 1)"
    group.add_argument("--omp-nthreads", type=_number(int, 1), metavar="N", help=text)
    text = "memory to use in all (default: all that the job has)"
    group.add_argument("--mem-gb", type=_number(float, 0.001), metavar="GB", help=text)
    text = "folder for temporary files (default: the system's); jobs may share it"
    group.add_argument("-w", "--work-dir", type=Path, metavar="DIR", help=text)


def _whole_series(group: Any) -> None:
    text = "read long compressed series to their end, to find joined runs; this is the default"
    group.add_argument("--whole-series", action="store_true", help=text)
    text = "spare the pass through long compressed series; they are then not confirmed, and there is no all-clear"
    group.add_argument("--no-whole-series", action="store_true", help=text)


def _exclude(group: Any) -> None:
    _list(group, "--exclude", "GLOB", "files or folders to leave out on purpose, as in '*scout*'; quote it")


def _array(group: Any) -> None:
    text = "in .npz, HDF5 and .mat files, the array that is the scan; may have * and be given again"
    group.add_argument("--array", action="append", metavar="NAME", help=text)


def _plugin(group: Any) -> None:
    group.add_argument("--use-plugin", type=Path, metavar="FILE", help="a Nipype plugin file, such as one for SLURM")


def _report_options(group: Any) -> None:
    text = "a table of decisions on cases, as the report saves it; accepted cases no longer count as findings"
    group.add_argument("--reviewed", type=Path, metavar="FILE", help=text)
    _list(group, "--pool", "[NAME=]OUT_DIR", "other datasets' outputs to compare with")
    text = "exit with 3 if a case is open, or else with 4 if some scans could not be judged"
    group.add_argument("--fail-on-findings", action="store_true", help=text)


def _id_options(ids: Any) -> None:
    text = "finds the group id and, optionally, session in each image's path, as in '(?P<id>P\\d+)_(?P<session>\\d+)'"
    ids.add_argument("--id-pattern", metavar="REGEX", help=text)
    text = "a table with path and, optionally, id, session, contrast and label columns"
    ids.add_argument("--manifest", type=Path, metavar="FILE", help=text)


def _new_scan_options(parser: Parser) -> None:
    parser.add_argument("--atlas", type=Path, metavar="FILE", help="the cohort's own atlas, if it had one")
    text = "processes for the series of a folder or archive, of up to 1 GB each (default: 1)"
    parser.add_argument("--nprocs", "--n-cpus", "--nthreads", type=_number(int, 1), metavar="N", help=text)


def _verify_options(parser: Parser) -> None:
    parser.add_argument(
        "output_dir", type=Path, metavar="OUT_DIR", help="the study's outputs, or a pack; it is only read"
    )
    text = "a folder, zip or tar archive of DICOM, image files, or a BIDS session"
    parser.add_argument("paths", type=Path, nargs="+", metavar="PATH", help=text)
    ids = parser.add_mutually_exclusive_group()
    ids.add_argument("--id", help="the id that the scans claim (default: the patient id, or that of BIDS names)")
    _id_options(ids)
    parser.add_argument("--report", type=Path, metavar="FILE", help="write one HTML page with the pictures")
    _exclude(parser)
    _array(parser)
    _new_scan_options(parser)
    parser.add_argument("-w", "--work-dir", type=Path, metavar="DIR", help="folder for temporary files")


def _check_options(parser: Parser) -> None:
    text = "a file or folder of images or DICOM, a zip or tar archive of DICOM, or a BIDS dataset"
    parser.add_argument("paths", type=Path, nargs="+", metavar="PATH", help=text)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT_DIR", help="the folder for results")
    _id_options(parser.add_mutually_exclusive_group())
    _list(parser, "--predict", "COLUMN", "categorical columns of the manifest to predict and check (default: sex)")
    text = "only print the true path of each source in which a patient's name is replaced by a pseudonym"
    parser.add_argument("--locate", action="store_true", help=text)
    _array(parser)
    _exclude(parser)
    _whole_series(parser)
    _report_options(parser)
    _resource_options(parser)
    _plugin(parser)


def _repair_options(parser: Parser) -> None:
    parser.add_argument("bids_dir", type=Path, metavar="BIDS_DIR", help="the dataset")
    text = "where the group level has run; not with --moves or --undo"
    parser.add_argument("output_dir", type=Path, nargs="?", metavar="OUT_DIR", help=text)
    what = parser.add_mutually_exclusive_group()
    _list(what, "--case", "ID", "the cases to repair; ID:2 takes a case's second way (default: show all)")
    what.add_argument("--reviewed", type=Path, metavar="FILE", help="repair the cases whose decision is repair")
    text = "a table with old_path and new_path: files, or folders of sessions and participants, moved at once"
    what.add_argument("--moves", type=Path, metavar="FILE", help=text)
    what.add_argument("--undo", action="store_true", help="take back the last repair; again, the one before")
    text = "delete the journals, as before publishing the dataset; its repairs can then not be undone"
    what.add_argument("--drop-journals", action="store_true", help=text)
    parser.add_argument("--apply", action="store_true", help="make the changes, and do not only show them")


def _model(group: Any) -> None:
    group.add_argument("--model", type=Path, metavar="FILE", help="predict labels by a model that --save-model wrote")


def _group_options(group: Any) -> None:
    text = "what to check; identity alone is much faster in a large cohort (default: all three)"
    group.add_argument("--checks", nargs="+", action="extend", choices=settings.CHECKS, help=text)
    _report_options(group)
    group.add_argument(
        "--labels", type=Path, metavar="FILE", help="a table or .xlsx of labels, which wins over participants.tsv"
    )
    text = f"nearest descriptors that each descriptor votes for (default: {SimilaritySettings.neighbors})"
    group.add_argument(
        "--neighbors", type=_number(int, 1, 5000), default=SimilaritySettings.neighbors, metavar="K", help=text
    )
    _choice(group, "--kernel", settings.KERNELS, SimilaritySettings.kernel, "what weighs a vote")
    _choice(
        group, "--formulas", settings.FORMULAS, SimilaritySettings.formulas, "the kernels as tuned, or as in the thesis"
    )
    text = "how neighbours are found; auto is exact for small cohorts and uses cells for large ones"
    _choice(group, "--search", settings.SEARCHES, SimilaritySettings.search, text)
    _list(group, "--predict", "COLUMN", "categorical labels to predict and check (default: sex)")
    text = "keep what this cohort's labels have taught, for --model; it holds no ids and nobody's image"
    group.add_argument("--save-model", type=Path, metavar="FILE", help=text)
    _model(group)
    _list(group, "--stratify-by", "COLUMN", "labels by which to split unrelated pairs, such as site")
    for role in LABEL_ROLES:
        group.add_argument(f"--{role}-column", metavar="NAME", help=f"the {role} column, if its name is unusual")


def _verbose(group: Any) -> None:
    group.add_argument("-v", "--verbose", action="count", default=0, help="log each step; twice, Nipype's too")


def _descriptor(group: Any) -> None:
    group.add_argument("--bids-exec-spec", action=_PrintDescriptor, nargs=0, help="print the Boutiques descriptor")


def app_parser() -> Parser:
    """``bids_sift BIDS_DIR OUT_DIR LEVEL...``"""
    epilog = "other commands, each with its own --help:\n" + "\n".join(f"  {k:10}{v}" for k, v in COMMANDS.items())
    parser = Parser(
        "bids_sift", "Find duplicate scans and wrong identity, family and sex labels in a BIDS dataset.", epilog
    )
    parser.add_argument("bids_dir", type=Path, metavar="BIDS_DIR", help="the dataset")
    parser.add_argument("output_dir", type=Path, metavar="OUT_DIR", help="the folder for results")
    text = "participant turns scans into keypoints; group compares them; both may be given"
    parser.add_argument("analysis_level", nargs="+", metavar="{participant,group}", help=text)

    group = parser.add_argument_group("selection")
    _list(group, "--participant-label", "LABEL", "participants, with or without sub-")
    _list(group, "--session-label", "LABEL", "sessions, with or without ses-; unnamed for scans without one")
    group.add_argument("--bids-filter-file", type=Path, metavar="FILE", help="entity filters as JSON, as for fMRIPrep")
    text = "all, or T1w, T2w, FLAIR, bold, dwi, asl, magnitude, pet, CT, ... (default: all; for group, all stored)"
    _list(group, "--modalities", "SUFFIX", text)
    _exclude(group)

    group = parser.add_argument_group("input")
    _list(group, "--derivatives", "DIR", "fMRIPrep-style folders whose brain masks and preprocessed T1w to use", Path)
    text = "a pybids database, as other BIDS Apps take; it is left unread, since listing the folders is as quick"
    group.add_argument("--bids-database-dir", type=Path, metavar="DIR", help=text)
    _scan_options(group)
    _keypoints_only(group)
    _whole_series(group)
    group.add_argument("--atlas", type=Path, metavar="FILE", help="an image or keypoints to align to (default: MNI152)")
    text = "go on even if file names contradict their folders"
    group.add_argument("--skip-bids-validation", "--skip-bids-validator", action="store_true", help=text)

    _group_options(parser.add_argument_group("group level"))

    group = parser.add_argument_group("resources")
    _resource_options(group)
    _plugin(group)

    group = parser.add_argument_group("other")
    text = "for the approximate search and for sampling pairs (default: 0)"
    group.add_argument("--random-seed", type=_number(int, 0, 2**32 - 1), default=0, metavar="N", help=text)
    group.add_argument("--stop-on-first-crash", action="store_true", help="stop at the first scan that fails")
    _verbose(group)
    group.add_argument("--version", action="version", version=f"bids_sift {__version__}")
    _descriptor(group)
    return parser


def command_parser(command: str) -> Parser:
    """The parser of one of ``COMMANDS``."""
    parser = Parser(f"bids_sift {command}", f"{COMMANDS[command][0].upper()}{COMMANDS[command][1:]}.")
    scan = "an image, or a .npz or .key file"
    if command == "demo":
        parser.add_argument("folder", type=Path, metavar="DIR")
        _resource_options(parser)
    elif command == "check":
        _check_options(parser)
    elif command == "verify":
        _verify_options(parser)
    elif command == "repair":
        _repair_options(parser)
    elif command == "export":
        parser.add_argument("output_dir", type=Path, metavar="OUT_DIR", help="where the participant level has run")
        parser.add_argument("pack_dir", type=Path, metavar="PACK_DIR", help="a new folder, for --pool and verify")
        text = "where the table from codes to ids goes (default: in OUT_DIR/pack-keys)"
        parser.add_argument("--key", type=Path, metavar="FILE", help=text)
    elif command == "forget":
        parser.add_argument("output_dir", type=Path, metavar="OUT_DIR")
        parser.add_argument(
            "ids", nargs="+", metavar="ID", help="with or without sub-; or a scan, as scans.tsv names it"
        )
    elif command == "extract":
        parser.add_argument("image", type=Path, metavar="IMAGE")
        parser.add_argument("output", type=Path, metavar="OUT", help="ends in .npz or .key")
        parser.add_argument("--mask", type=Path, metavar="FILE", help="a brain mask, on any grid")
        parser.add_argument("--dense", action="store_true", help="keep three times as many blobs, as register does")
        _scan_options(parser, skull_strip="none")
    elif command == "register":
        parser.add_argument("fixed", type=Path, metavar="FIXED", help=scan)
        parser.add_argument("moving", type=Path, metavar="MOVING", help=scan)
        parser.add_argument("-o", "--output", type=Path, required=True, metavar="XFM.txt", help="the ITK transform")
        parser.add_argument("--resampled", type=Path, metavar="IMAGE", help="write MOVING on the grid of FIXED")
        parser.add_argument("--plot", "--picture", type=Path, metavar="PNG", help="write a picture of the matches")
        text = "the refinement after the Hough vote; edges is for two contrasts of one head, CT and PET too"
        _choice(parser, "--method", (*settings.METHODS, "edges"), settings.METHODS[0], text)
        _choice(parser, "--model", settings.MODELS, "similarity", "the kind of transform")
        _orientation(parser)
    elif command == "compare":
        parser.add_argument("first", type=Path, metavar="A", help=scan)
        parser.add_argument("second", type=Path, metavar="B", help=scan)
        _array(parser)
        _scan_options(parser)
        _keypoints_only(parser)
    else:
        parser.add_argument("output_dir", type=Path, metavar="OUT_DIR", help="where the group level has run")
        parser.add_argument(
            "images", type=Path, nargs="+", metavar="IMAGE", help=f"{scan}; or DICOM, in a folder or archive"
        )
        parser.add_argument("--top", type=_number(int, 1), default=5, metavar="N", help="matches to list (default: 5)")
        _array(parser)
        _new_scan_options(parser)
        _model(parser)
    if command in ("register", "compare", "query", "check", "verify"):
        parser.add_argument("--json", action="store_true", help="print the result as JSON")
    if command in ("check", "repair"):
        _descriptor(parser)
    _verbose(parser)
    return parser
