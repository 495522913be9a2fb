"""The reports, as headless Chromium shows them."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.report import large_cohort
from bids_sift.inference.conclusions import review_of
from bids_sift.reports import group
from bids_sift.reports.summary import summarise
from bids_sift.settings import SimilaritySettings
from bids_sift.store.group_tables import scan_rows
from tests.support import run, run_here, table

MARKUP = "</script><img id=evil src=x>"


def swap_card(page):
    card = page.locator(".case", has_text="sub-09 ses-3 and sub-10 ses-2 are swapped.")
    card.scroll_into_view_if_needed()
    card.locator("canvas").first.wait_for()
    return card


def pixels(card):
    """The (panel, row, column, colour) values of every fourth row and column."""
    script = """(all) => all.map((c) => { const d = c.getContext("2d").getImageData(0, 0, c.width, c.height).data;
        const part = []; for (let y = 0; y < c.height; y += 4) for (let x = 0; x < c.width; x += 4)
        part.push(...d.subarray(4 * (y * c.width + x), 4 * (y * c.width + x) + 3)); return part.join(); })"""
    panels = [text.split(",") for text in card.locator("canvas").evaluate_all(script)]
    return np.array(panels, float).reshape(len(panels), 130, -1, 3)


def test_the_report_opens_with_what_was_covered_and_fits_a_phone(demo_dir, show):
    page, scans = show(demo_dir / "out/group.html"), table(demo_dir / "out/group/scans.tsv")
    cases = table(demo_dir / "out/group/cases.tsv")
    assert page.inner_text("h1").startswith(f"{len(cases)} cases to check in {len(scans)} scans")
    assert "(simulated)" in page.inner_text("header")
    for status in ("confirmed", "contradicted", "unconfirmed", "alone"):
        assert int(page.inner_text(f"[data-status={status}] b")) == sum(row["identity"] == status for row in scans)
    assert page.locator(".case > summary b").all_inner_texts() == [row["explanation"] for row in cases]
    assert page.locator(".case", has_text="What to do").count() == len(cases)
    assert page.locator(".figures img").evaluate_all("(all) => all.length && all.every((i) => i.naturalWidth)")
    swap_card(page)
    for width in (1280, 380):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_the_grid_filters_and_leads_to_the_case(demo_dir, show):
    page, scans = show(demo_dir / "out/group.html"), table(demo_dir / "out/group/scans.tsv")
    rows = page.locator("#grid tbody th")
    assert rows.count() == 14
    page.click("[data-status=contradicted]")
    assert rows.all_inner_texts() == sorted({r["participant_id"] for r in scans if r["identity"] == "contradicted"})
    page.fill("#grid input", "SUB-09")
    assert rows.all_inner_texts() == ["sub-09"]
    glyphs = page.locator(".coverage .mark").evaluate_all(
        "(all) => all.map((m) => getComputedStyle(m, ':before').content)"
    )
    assert len(set(glyphs)) == 5
    page.locator("#grid .contradicted").first.click()
    assert abs(page.locator(".case", has_text="are swapped").first.bounding_box()["y"]) < 20


def test_the_viewer_shows_both_owners_with_edges_slider_blink_and_slices(demo_dir, show):
    page = show(demo_dir / "out/group.html")
    card = swap_card(page)
    assert card.locator("figcaption b").all_inner_texts()[1:] == ["Claimed owner: sub-09", "Proposed owner: sub-10"]
    assert "Registered" in card.inner_text() and "age: 41" in card.locator(".facts").last.inner_text()
    coloured = np.ptp(pixels(card), axis=3) > 100
    assert not coloured[0].any() and coloured[1].sum() > 200 and (coloured[1] == coloured[2]).all()
    card.locator("[name=edges]").uncheck()
    plain = pixels(card)
    claimed, proposed = np.abs(plain[1:] - plain[0]).mean(axis=(1, 2, 3))
    assert claimed > 2 * proposed > 0
    card.locator("[name=wipe]").fill("50")
    wiped = pixels(card)[1]
    assert (wiped[:, :54] == plain[0, :, :54]).all() and (wiped[:, 56:] == plain[1, :, 56:]).all()
    card.locator("[name=wipe]").fill("0")
    card.locator("[name=slice]").fill("2")
    assert np.abs(pixels(card) - plain).mean() > 5
    card.locator("[name=blink]").check()
    first, second = card.locator("canvas").element_handles()[:2]
    for comparison in ("===", "!=="):
        page.wait_for_function(f"([a, b]) => a.toDataURL() {comparison} b.toDataURL()", arg=[first, second])


def test_a_click_in_the_plot_leads_to_the_pair(demo_dir, show):
    page = show(demo_dir / "out/group.html")
    plot = page.locator("#plot > canvas")
    # The copy is the point furthest to the right that has the red ring of a case.
    x, y = plot.evaluate(
        """(c) => { const d = c.getContext("2d").getImageData(0, 0, c.width, c.height).data;
        for (let x = c.width - 1; x; x--) for (let y = 0; y < c.height; y++) { const i = 4 * (y * c.width + x);
        if (d[i] > 180 && d[i + 1] < 90 && d[i + 3] > 200) return [x - 7, y]; } }"""
    )
    plot.click(position={"x": x, "y": y})
    assert page.inner_text(".chosen b").startswith("sub-11_ses-1_T1w and sub-14_ses-1_T1w")
    page.locator(".chosen canvas").nth(1).wait_for()
    assert page.get_attribute(".chosen a", "href").startswith("#copy-")


def test_saved_decisions_are_honoured_and_labels_and_notes_stay_text(demo_dir, tmp_path, show):
    out_dir, saved = shutil.copytree(demo_dir / "out", tmp_path / "out"), tmp_path / "reviewed.tsv"
    page, note = show(out_dir / "group.html"), f'=HYPERLINK("x") {MARKUP}'
    for box in page.locator(".decide [value=accepted]").all():
        box.check()
    page.locator(".decide [type=text]").first.fill(note)
    with page.expect_download() as download:
        page.click("text=Save decisions")
    download.value.save_as(saved)
    assert table(saved)[0]["note"] == f"'{note}"

    values, people = ["=1+1", r"$\oops$<b id=evil>"], table(demo_dir / "bids/participants.tsv")
    rows = [
        [row["participant_id"], values[n % 2], row["sex"] if n else MARKUP, f"=cmd{row['family_id']}", row["zygosity"]]
        for n, row in enumerate(people)
    ]
    labels = tmp_path / "labels.tsv"
    labels.write_text("\n".join(map("\t".join, [["participant_id", MARKUP, "sex", "family_id", "zygosity"], *rows])))
    options = "--labels", labels, "--predict", MARKUP, "--stratify-by", MARKUP, "--reviewed", saved
    assert run_here(demo_dir / "bids", out_dir, "group", *options, "--fail-on-findings") == 0
    assert {row["decision"] for row in table(out_dir / "group/cases.tsv")} == {"accepted"}
    assert table(out_dir / "group/findings.tsv") and not table(out_dir / "group/repairs.tsv")
    cells = [cell for path in (out_dir / "group").glob("*.tsv") for cell in re.split("[\t\n]", path.read_text())]
    assert "'=1+1" in cells and not any(cell.lstrip('"').startswith("=") for cell in cells)
    page = show(out_dir / "group.html")
    assert page.inner_text("h1").startswith("No open cases") and page.locator(".case[open]").count() == 0
    assert page.locator(".decide [type=text]").first.input_value() == note
    assert page.locator("#evil").count() == 0 and MARKUP in page.inner_text("body")


def test_a_card_shows_its_plan_and_what_is_ticked_is_repaired(demo_dir, tmp_path, show):
    bids_dir, saved = shutil.copytree(demo_dir / "bids", tmp_path / "bids"), tmp_path / "reviewed.tsv"
    page = show(demo_dir / "out/group.html")
    swap, copy = swap_card(page), page.locator(".case[id^=copy]")
    assert "sub-09_ses-3_T1w.nii.gz -> sub-10/ses-2" in swap.locator(".plan").first.inner_text()
    command = f"bids_sift repair bids out --case {swap.get_attribute('id')} --apply"
    assert swap.locator(".command").first.inner_text() == command
    assert page.locator(".case[id^=relatives] [value=repair]").count() == 0
    swap.locator("[value=accepted]").check()
    swap.locator("[value=repair]").check()
    copy.locator(".way input").nth(1).check()
    assert not swap.locator("[value=accepted]").is_checked() and copy.locator("[value=repair]").is_checked()
    with page.expect_download() as download:
        page.click("text=Save decisions")
    download.value.save_as(saved)
    assert run("repair", bids_dir, demo_dir / "out", "--reviewed", saved, "--apply") == 0
    assert [path.name for path in bids_dir.glob("sourcedata/set_aside/*")] == ["sub-11"]
    moved = (bids_dir / "sub-09/ses-3/anat/sub-09_ses-3_T1w.nii.gz").read_bytes()
    assert moved == (demo_dir / "bids/sub-10/ses-2/anat/sub-10_ses-2_T1w.nii.gz").read_bytes()


def test_the_participant_report_shows_every_scan(demo_dir, show):
    widths = show(demo_dir / "out/sub-09.html").locator("img").evaluate_all("(all) => all.map((i) => i.naturalWidth)")
    scans = sum(row["participant_id"] == "sub-09" for row in table(demo_dir / "out/group/scans.tsv"))
    assert len(widths) == 2 * scans >= 6 and min(widths) > 1000


@pytest.mark.parametrize("name", ["group.html", "sub-01.html"])
def test_reports_load_nothing_from_elsewhere(demo_dir, name):
    page = (demo_dir / "out" / name).read_text("utf-8")
    page = re.sub(r'<a href="group.html[^"]*">', "", page)  # a link loads nothing
    targets = re.findall(r'\b(?:src|href)="([^"]{0,5})', page)
    assert targets and all(target.startswith(("data:", "#")) for target in targets)


def test_ten_thousand_scans_stay_usable_also_without_likenesses(demo_dir, tmp_path, show):
    cohort, analysis = large_cohort(demo_dir / "out", 10_000, 300)
    scans = [replace(scan, name=f"<i>scan{n}", anatomy=None) for n, scan in enumerate(analysis.scans)]
    stored_scans = [replace(stored, scan=scans[n], n_keypoints=n) for n, stored in enumerate(cohort.stored_scans)]
    evidence = {pair: replace(found, edge_lead=None) for pair, found in analysis.evidence.items()}
    cohort, analysis = replace(cohort, stored_scans=stored_scans), replace(analysis, scans=scans, evidence=evidence)
    review, metrics = review_of(analysis), {"prediction": {}}
    rows = scan_rows(cohort, review)
    summary = summarise(cohort, analysis, review, [])
    group.write_group_report(tmp_path, cohort, analysis, SimilaritySettings(), metrics, [], review, {}, rows, summary)
    assert (tmp_path / "group.html").stat().st_size < 20e6
    page = show(tmp_path / "group.html")
    assert page.locator(".case .viewer").count() == 300 and page.locator("#grid tbody tr").count() < 100
    assert "Keypoints decided alone for 10,000 scans" in page.inner_text("header")
    page.locator(".case canvas").nth(2).wait_for()
    assert "aligned to the atlas" in page.locator(".case").first.inner_text()
    seen = page.evaluate(
        """() => { const table = (s) => [...document.querySelectorAll("[data-table=scans] " + s)];
        const top = () => table("td")[0].textContent, seen = [table("tbody tr").length];
        const header = table("th button").find((b) => b.textContent === "n keypoints");
        header.click(); seen.push(top());
        header.click(); seen.push(top());
        table("button")[1].click(); seen.push(top());
        table("input")[0].value = "SCAN4321"; table("input")[0].dispatchEvent(new Event("input"));
        return [...seen, top()]; }"""
    )
    assert seen == [100, "<i>scan0", "<i>scan9999", "<i>scan9899", "<i>scan4321"]
