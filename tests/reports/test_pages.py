"""The reports, as headless Chromium shows them."""

import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import pytest

from bids_sift.cli.main import main
from bids_sift.dataset.discovery import Selection
from bids_sift.inference.analysis import analyse
from bids_sift.labels.loading import LabelColumns
from bids_sift.reports.group import write_group_report
from bids_sift.settings import GroupSettings, SimilaritySettings
from bids_sift.similarity.verification import Evidence
from bids_sift.store.cohort import Origin, load_cohort

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture
def in_browser(tmp_path):
    """Run a JavaScript function body in a page once it has loaded, and return its value."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("needs Chromium on the PATH")

    def evaluate(page, body):
        probe = f"const all = (s) => [...document.querySelectorAll(s)]; const value = (() => {{ {body} }})();"
        script = f"<script>onload = () => {{ {probe} document.body.textContent = JSON.stringify(value); }}</script>"
        (tmp_path / "page.html").write_text(page.read_text("utf-8") + script, "utf-8")
        flags = [*QUIET, f"--user-data-dir={tmp_path / 'profile'}", *(["--no-sandbox"] if os.geteuid() == 0 else [])]
        command = [browser, "--headless", *flags, "--dump-dom", (tmp_path / "page.html").as_uri()]
        shown = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
        return json.loads(html.unescape(re.search(r"<body[^>]*>(.*)</body>", shown, re.DOTALL)[1]))

    return evaluate


def test_the_group_report_opens_with_the_verdict_and_shows_the_evidence(demo_dir, in_browser):
    seen = in_browser(
        demo_dir / "out" / "group.html",
        """return {first: document.body.firstElementChild.innerText,
            titles: all(".finding h3").map((h) => h.textContent),
            slices: all(".finding").map((f) => f.querySelectorAll("use").length),
            marks: [...all(".finding")[0].querySelectorAll("figure")].map((f) => f.querySelectorAll("circle").length),
            advice: all(".finding").every((f) => f.innerText.includes("What to do")),
            pictures: all("use").every((u) => u.getBBox().width > 0) && all("img").every((i) => i.naturalWidth > 0),
            figures: all(".figures h3").map((h) => h.textContent),
            wide: document.documentElement.scrollWidth > innerWidth}""",
    )
    assert seen["first"].startswith("8 findings to check in 18 scans") and "(simulated)" in seen["first"]
    assert seen["titles"][0] == "1. Identical images" and seen["titles"][-1] == "8. Unexpected relatives"
    assert seen["slices"] == [8] * 8 and seen["marks"][0] == seen["marks"][1] > 20
    assert seen["advice"] and seen["pictures"] and not seen["wide"]
    assert seen["figures"][0] == "Distance matrix (T1w)" and len(seen["figures"]) >= 5


def test_the_participant_report_shows_every_scan(demo_dir, in_browser):
    widths = in_browser(demo_dir / "out" / "sub-09.html", 'return all("img").map((i) => i.naturalWidth)')
    assert len(widths) == 6 and min(widths) > 1000


@pytest.mark.parametrize("name", ["group.html", "sub-01.html"])
def test_reports_load_nothing_from_elsewhere(demo_dir, name):
    page = (demo_dir / "out" / name).read_text("utf-8").replace('<a href="group.html">', "")  # a link loads nothing
    targets = re.findall(r'\b(?:src|href)="([^"]{0,5})', page)
    assert targets and all(target.startswith(("data:", "#")) for target in targets)


def test_labels_stay_text(demo_dir, tmp_path, in_browser):
    out_dir = shutil.copytree(demo_dir / "out", tmp_path / "out")
    markup, values = "</script><img id=evil src=x>", ["=1+1", r"$\oops$<b id=evil>"]
    rows = [f"sub-{n:02d}\t{values[n % 2]}\t{markup if n == 1 else 'F'}\t=cmd{n}" for n in range(1, 15)]
    (tmp_path / "labels.tsv").write_text("\n".join([f"participant_id\t{markup}\tsex\tfamily_id", *rows]))
    options = ["--labels", str(tmp_path / "labels.tsv"), "--predict", markup, "--stratify-by", markup]
    assert main([str(demo_dir / "bids"), str(out_dir), "group", *options]) == 0
    evil, text, shown = in_browser(
        out_dir / "group.html",
        'return [all("#evil").length, document.body.innerText, all("[data-table=scans] tbody tr").length]',
    )
    assert evil == 0 and f"Predicting {markup}" in text and shown == 18
    cells = [cell for path in (out_dir / "group").glob("*.tsv") for cell in re.split("[\t\n]", path.read_text())]
    assert "'=1+1" in cells and not any(cell.startswith("=") for cell in cells)


def test_ten_thousand_scans_stay_usable(demo_dir, tmp_path, in_browser):
    small = load_cohort([Origin(demo_dir / "out")], Selection(), GroupSettings(), LabelColumns())
    records = [
        replace(
            record, scan=replace(record.scan, name=f"<i>scan{n}", participant=f"sub-{n}", digest=None), n_keypoints=n
        )
        for n in range(10_000)
        for record in [small.records[n // 2 % len(small.records)]]
    ]
    cohort, evidence = (
        replace(small, records=records),
        {(n, n + 1): Evidence(600, 300, 10, 0.5, False) for n in range(0, 600, 2)},
    )
    analysis = analyse(cohort.scans, {}, evidence, cohort.labels, "geometry")
    write_group_report(tmp_path, cohort, analysis, SimilaritySettings(), {"prediction": {}}, [])
    assert (tmp_path / "group.html").stat().st_size < 20e6
    seen = in_browser(
        tmp_path / "group.html",
        """const table = (s) => all("[data-table=scans] " + s), top = () => table("td")[0].textContent;
        const header = table("th button").find((b) => b.textContent === "n keypoints");
        const seen = [table("tbody tr").length];
        header.click(); seen.push(top());
        header.click(); seen.push(top());
        table("button")[1].click(); seen.push(top());
        table("input")[0].value = "SCAN4321"; table("input")[0].dispatchEvent(new Event("input"));
        return [...seen, top(), all(".finding").length, all("[data-table=findings] span")[0].textContent]""",
    )
    assert seen == [100, "<i>scan0", "<i>scan9999", "<i>scan9899", "<i>scan4321", 100, "1 to 100 of 300"]
