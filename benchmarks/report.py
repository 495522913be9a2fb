"""The report of a very large cohort: the time to write it, its size, and the time that Chromium takes to open it.

The cohort is the scans of an output folder over and over, under other names, with made-up evidence. Each participant
has four sessions, and each case is a swap.
"""

import argparse
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import scratch, timed
from bids_sift.dataset.sources import Selection
from bids_sift.inference.analysis import Analysis, analyse
from bids_sift.inference.cohort import CohortLabels
from bids_sift.labels.columns import LabelColumns
from bids_sift.settings import GroupSettings
from bids_sift.similarity.shared_keypoints import Evidence
from bids_sift.steps.results import write_results
from bids_sift.store.cohort import Cohort, load_cohort
from bids_sift.store.origins import Origin

SESSIONS = 4
_QUIET = ("--disable-gpu", "--disable-background-networking", "--disable-component-update")


def chromium_path() -> str | None:
    """The browser on the PATH."""
    return next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


@contextmanager
def chromium() -> Iterator[Any]:
    """A headless browser, driven by Playwright."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium_path(), args=_QUIET)


def large_cohort(source: Path, n_scans: int, n_swaps: int, by_sketches: bool = False) -> tuple[Cohort, Analysis]:
    """The last sessions of the first participants are swapped in pairs.

    ``by_sketches`` confirms all but one in 50 of the other scans so, as in a biobank.
    """
    small = load_cohort([Origin(source)], Selection(), GroupSettings(), LabelColumns())
    models = [stored for stored in small.stored_scans if stored.scan.contrast == "T1w"]
    stored_scans, shows = [], []
    for number in range(n_scans):
        owner, session = divmod(number, SESSIONS)
        shows.append(owner ^ 1 if owner < 2 * n_swaps and session == SESSIONS - 1 else owner)
        model, who = models[shows[-1] % len(models)], f"sub-{owner:06d}"
        name = f"{who}_ses-{session + 1}_T1w"
        scan = replace(model.scan, name=name, participant=who, session=str(session + 1), digest=name)
        stored_scans.append(replace(model, scan=scan, source=f"bids:raw:{who}/ses-{session + 1}/anat/{name}.nii.gz"))
    random, evidence = np.random.default_rng(0), {}
    vouched = Evidence(0, 0, 0, 0.0, False, sketch=0.8)
    for b in range(n_scans):
        if by_sketches and b >= 2 * n_swaps * SESSIONS and b % 50:
            evidence |= {(b - 1, b): vouched} if b % SESSIONS else {}
            continue
        stranger = int(random.integers(n_scans))
        for a in {*range(b - b % SESSIONS, b), shows[b] * SESSIONS, stranger} - {b}:
            shared, lead = (random.integers(150, 400), 0.45) if shows[a] == shows[b] else (random.integers(20), 0.0)
            lead += random.uniform(-0.04, 0.04)
            evidence[min(a, b), max(a, b)] = Evidence(600, int(shared), 10, 0.5, False, 0.3 + lead, lead)
    cohort = Cohort(stored_scans, [], CohortLabels(), title=small.title)
    return cohort, analyse(cohort.scans, {}, evidence, cohort.labels, "geometry", checks=("identity",))


def open_report(browser: Any, path: Path) -> float:
    """Wait until the grid and the first case's pictures are drawn. Returns the page's processor time."""
    page = browser.new_page(viewport={"width": 1280, "height": 800})
    tools = page.context.new_cdp_session(page)
    tools.send("Performance.enable")
    page.goto(path.as_uri())
    page.wait_for_selector("#grid .mark")
    page.wait_for_selector(".case canvas")
    measured = {metric["name"]: metric["value"] for metric in tools.send("Performance.getMetrics")["metrics"]}
    page.close()
    return measured["ProcessTime"]


def main() -> None:
    """Print the figures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("outputs", type=Path, help="an output folder, such as the demo's")
    parser.add_argument("--scans", type=int, default=10_000)
    parser.add_argument("--cases", type=int, default=300)
    parser.add_argument("--by-sketches", action="store_true", help="most scans are confirmed by sketches alone")
    args = parser.parse_args()
    with scratch() as folder:
        cohort, analysis = large_cohort(args.outputs, args.scans, args.cases, args.by_sketches)
        start = time.process_time()
        lines = write_results(folder, cohort, analysis, GroupSettings(checks=("identity",)))[1]
        print(f"{lines[0]}\nCases, tables and report: {time.process_time() - start:.1f} s of processor time")
        print(f"group.html: {(folder / 'group.html').stat().st_size / 1e6:.1f} MB")
        with chromium() as browser:
            seconds, busy = np.median([timed(open_report, browser, folder / "group.html") for _ in range(3)], axis=0)
        print(f"Opens in {seconds:.1f} s, with {busy:.1f} s of processor time (medians of 3)")


if __name__ == "__main__":
    main()
