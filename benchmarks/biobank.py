"""``--checks identity`` on simulated biobanks: a first run, the report, a query, and one more visit."""

import os
import shutil
import time
from collections import defaultdict
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy.optimize import nnls

from benchmarks.biobank_cohort import (
    TRUTH,
    SketchSimulator,
    real_records,
    real_repeats,
    simulate_biobank,
    stranger_cosines,
)
from benchmarks.common import PROGRAM, add_scan, run, table
from benchmarks.kept import keeping_parser, made_once, workshop
from benchmarks.report import chromium
from benchmarks.watching import watched
from bids_sift.files import read_json, write_json
from bids_sift.store.stored_nearest import sketch_stack

_VISITOR, _VISIT, _DAILY_AT = "sub-visitor", 5, 100_000
_COST, _PROJECTED = "cost.json", (500_000, 1_000_000)
_OPTIONS = ("--checks", "identity", "--mem-gb", 8)


def _spread(sketches: np.ndarray) -> str:
    cosines = stranger_cosines(sketches)
    top = np.quantile(np.abs(cosines), [0.99, 0.999])
    return f"mean {cosines.mean():.3f}, SD {cosines.std():.3f}, 99% under {top[0]:.3f}, 99.9% under {top[1]:.3f}"


def _accuracy(bank: Path) -> str:
    """Two scans under two ids are found if ``scans.tsv`` gives them one person."""
    truth, group = read_json(bank / TRUTH), bank / "out" / "group"
    people, heads, scans_of = truth["people"], truth["heads"], defaultdict(list)
    for row in table(group / "scans.tsv"):
        scans_of[people.get(row["scan"])].append(row)
    found = {True: [], False: []}
    for person, rows in scans_of.items():
        pairs = [(a, b) for a, b in combinations(rows, 2) if a["participant_id"] != b["participant_id"]]
        found[person in heads] += [a["person"] == b["person"] for a, b in pairs]
    by_links = false = 0
    for row in table(group / "findings.tsv"):
        a, b = (people.get(row[key]) for key in ("scan_a", "scan_b"))
        wrong = (a == b) == (row["kind"] == "different_people_same_id")
        linked = a != b and heads.get(a, a) == heads.get(b, b)
        by_links, false = by_links + linked, false + (wrong and not linked)
    pairs = [row["sketch_cosine"] == "n/a" for row in table(group / "pairs.tsv")]
    return (
        f"{sum(pairs):,} pairs verified and {pairs.count(False):,} confirmed by sketches; found {sum(found[False])} of "
        f"{len(found[False])} real pairs and {sum(found[True]):,} of {len(found[True]):,} simulated ones; {false} "
        f"false findings, and {by_links} on simulated strangers that link to one real head"
    )


def _report(page: Path) -> str:
    """From asking for the page to the first frame with the grid and the tables drawn."""
    with chromium() as browser:
        tab = browser.new_page()
        start = time.perf_counter()
        tab.goto(page.as_uri(), timeout=120_000)
        tab.wait_for_selector("[data-table=scans] tbody tr")
        tab.evaluate("new Promise((drawn) => requestAnimationFrame(() => requestAnimationFrame(drawn)))")
        return f"{time.perf_counter() - start:.1f} s for {page.stat().st_size / 1e6:.0f} MB"


def _remove_visitor(bank: Path) -> None:
    for folder in (bank / "out" / _VISITOR, bank / "raw" / _VISITOR):
        shutil.rmtree(folder, ignore_errors=True)
    (bank / "out" / f"{_VISITOR}.html").unlink(missing_ok=True)


def _first_run(bank: Path, scans: int) -> None:
    _remove_visitor(bank)
    shutil.rmtree(bank / "out" / "group", ignore_errors=True)
    cost = watched([*PROGRAM, bank / "raw", bank / "out", "group", *_OPTIONS], inside=bank)
    write_json(bank / _COST, [scans, cost.seconds, cost.peak_gb])
    print(f"{bank.name}: {cost}", flush=True)
    print(f"  {_accuracy(bank)}\n  report: {_report(bank / 'out' / 'group.html')}", flush=True)


def _project(costs: list[list[float]]) -> None:
    """Time as a constant, a linear and a quadratic part, none of them negative; memory as a line."""
    scans, seconds, peaks = np.array(sorted(costs)).T
    parts, line = nnls(np.vander(scans / 1e5, 3), seconds)[0], np.polyfit(scans[-2:], peaks[-2:], 1)
    for size in _PROJECTED:
        minutes, basis = np.polyval(parts, size / 1e5) / 60, ", ".join(f"{n:,.0f}" for n in scans)
        print(f"projected for {size:,} scans from {basis}: {minutes:.0f} min, {np.polyval(line, size):.1f} GB")


def _fill_cache(bank: Path) -> None:
    """The system may have dropped some of what it knew of the files during the first run."""
    for folder, _, files in os.walk(bank):
        for name in files:
            Path(folder, name).lstat()


def _empty_cache(_: Path) -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def _daily_work(bank: Path, visit: list[Path], cold: bool) -> None:
    raw, out = bank / "raw", bank / "out"
    for cache, prepare in (("warm", _fill_cache), ("cold", _empty_cache))[: 1 + cold]:
        prepare(bank)
        print(f"  query, {cache}: {watched([*PROGRAM, 'query', out, visit[0]], inside=bank)}", flush=True)
        for path in visit:
            session, suffix = path.parts[-3].removeprefix("ses-"), path.name.split(".")[0].split("_")[-1]
            add_scan(raw, _VISITOR, path, session, suffix)
        prepare(bank)
        cost = watched([*PROGRAM, raw, out, "participant", "group", *_OPTIONS], inside=bank)
        print(f"  both levels with {len(visit)} more scans, {cache}: {cost}", flush=True)
        _remove_visitor(bank)
        run([*PROGRAM, raw, out, "group", *_OPTIONS])


def main() -> None:
    """Simulated people take after the heads of ixi. The visitor is one of the hidden people."""
    parser = keeping_parser(__doc__)
    parser.add_argument("--scans", type=int, nargs="+", default=[7500, 100_000, 500_000])
    parser.add_argument("--images", type=int, choices=(1, 5), default=5, help="of each simulated person")
    parser.add_argument("--prepare", action="store_true", help="only make the cohorts, for a later run with --keep")
    parser.add_argument("--cold", action="store_true", help="also time a visit with an empty file cache; needs root")
    args = parser.parse_args()
    with workshop(args.keep) as folder:
        heads, hidden = real_records(args.data, folder, "ixi"), real_repeats(args.data, folder)
        simulator = SketchSimulator(sketch_stack(heads)[:], 0)
        strangers = np.array([simulator.sketch(simulator.person(), "T1w") for _ in range(2000)])
        print(f"cosines of real strangers: {_spread(sketch_stack(heads)[:])}\nof simulated ones: {_spread(strangers)}")
        print(f"hidden: {len(hidden)} real scans of {len(set(hidden.values()))} people", flush=True)
        visit = sorted((args.data / "protocols").glob("sub-01/*/anat/*.nii.gz"))[:_VISIT]
        for scans in args.scans:
            bank = made_once(
                folder / f"biobank-{scans}-by-{args.images}",
                lambda place, scans=scans: simulate_biobank(place, heads, hidden, scans, args.images),
            )
            if not args.prepare:
                _first_run(bank, scans)
                if scans == _DAILY_AT:
                    _daily_work(bank, visit, args.cold)
        if len(costs := [read_json(path) for path in folder.glob(f"biobank-*-by-{args.images}/{_COST}")]) >= 3:
            _project(costs)


if __name__ == "__main__":
    main()
