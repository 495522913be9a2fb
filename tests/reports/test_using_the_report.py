"""Deciding, printing, searching and finding one's way in the report, in headless Chromium."""

import re
import shlex
import shutil

import pytest

from tests.release.holdings import unpacked
from tests.support import run, run_here, table

ROWS = "[data-table=scans] tbody tr"


def saved(page, folder):
    with page.expect_download() as download:
        page.click("text=Save decisions")
    download.value.save_as(path := folder / download.value.suggested_filename)
    return path


def load(page, path):
    page.set_input_files("#saving input", path)
    page.locator("#saving", has_text=re.compile("Loaded|not loaded")).wait_for()


def test_decisions_survive_a_reload_and_come_back_from_a_file(demo_dir, tmp_path, show):
    page = show(demo_dir / "out/group.html")
    copy, twins, note = page.locator(".case[id^=copy]"), page.locator(".case[id^=relatives]"), '=Twins, "for sure"; é'
    twins.locator("[value=accepted]").check()
    twins.locator("[type=text]").fill(note)
    first = saved(page, tmp_path)
    assert f"--reviewed {first.name}" in page.inner_text("#saving") and "--apply" not in page.inner_text("#saving")
    copy.locator("[value=repair]").check()
    assert "Choose a way" in page.inner_text("#saving") and first.name not in page.inner_text("#saving")
    copy.locator(".way input").nth(1).check()
    page.reload()
    assert copy.locator(".way input").nth(1).is_checked() and twins.locator("[type=text]").input_value() == note
    second = saved(page, tmp_path)
    assert second != first and page.inner_text("#saving .command").endswith(f"--reviewed {second.name} --apply")

    other = show(shutil.copy(demo_dir / "out/group.html", tmp_path / "elsewhere.html"))
    assert not other.locator(".decide :checked").count()
    second.write_text(second.read_text() + "swap-0123456789\trepair\tn/a\t2\n")
    load(other, second := second.rename(tmp_path / "reviewed (1).tsv"))
    assert shlex.split(other.inner_text("#saving .command"))[-2] == second.name
    assert saved(other, tmp_path).read_text() == second.read_text()


def test_a_table_from_a_spreadsheet_is_loaded_and_another_file_changes_nothing(demo_dir, tmp_path, show):
    page = show(demo_dir / "out/group.html")
    case = page.locator(".case").first.get_attribute("id")
    text = f'Our review\r\nNote;Case;Decision\r\n"a;\r\nb";{case.upper()};Accept\r\n;;\r\n'
    (path := tmp_path / "mine.csv").write_bytes(text.encode("utf-16"))
    load(page, path)
    assert page.locator(".case.accepted").count() == 1
    page.reload()
    load(page, demo_dir / "out/group/scans.tsv")
    assert "no columns case and decision" in page.inner_text("#saving") and page.locator(".case.accepted").count() == 1


def test_a_later_run_overrules_what_the_browser_kept_and_hands_on_each_choice(demo_dir, tmp_path, show):
    out = shutil.copytree(demo_dir / "out", tmp_path / "out")
    page = show(out / "group.html")
    copy = page.locator(".case[id^=copy]")
    copy.locator("[value=accepted]").check()
    choices = {copy.get_attribute("id"): "2", "swap-0123456789": "3"}
    rows = "".join(f"{case}\trepair\t{choice}\n" for case, choice in choices.items())
    (reviewed := tmp_path / "reviewed.tsv").write_text(f"case\tdecision\tchoice\n{rows}")
    assert run_here(demo_dir / "bids", out, "group", "--checks", "identity", "--reviewed", reviewed) == 0
    page.reload()
    assert {row["case"]: row["choice"] for row in table(saved(page, tmp_path)) if row["decision"] != "open"} == choices


def test_a_click_on_the_way_that_is_selected_ticks_repair(demo_dir, show):
    card = show(demo_dir / "out/group.html").locator(".case").filter(has_text="Way 2").first
    assert card.locator(".way input").first.is_checked() and not card.locator("[value=repair]").is_checked()
    card.locator(".way input").first.click()
    assert card.locator("[value=repair]").is_checked()


def test_each_card_prints_with_its_pictures_its_decision_and_its_whole_note(demo_dir, show):
    page, note = show(demo_dir / "out/group.html"), "A note that is longer than its box. " * 9
    last = page.locator(".case").last
    last.evaluate(
        """(card, note) => { card.querySelector("[value=accepted]").click(); card.open = false;
        const box = card.querySelector("[type=text]"); box.value = note; box.oninput(); }""",
        note,
    )
    assert not last.locator("canvas").count()
    slices = len(re.findall(rb"/Width (?:440|132)\b", page.pdf()))  # as a canvas has them, or as they are stored
    assert slices >= page.locator(".case canvas").count() >= 2 * page.locator(".case").count()
    assert not last.evaluate("(card) => card.open")
    page.emulate_media(media="print")
    last.locator("canvas").first.wait_for()
    assert "Decision: accepted" in last.inner_text() and note.strip() in last.inner_text()
    overlaps = """(all) => all.filter((part) => part.offsetHeight && part.nextElementSibling?.offsetHeight &&
        part.getBoundingClientRect().bottom > part.nextElementSibling.getBoundingClientRect().top + 1).length"""
    assert page.locator(".case > *, .viewer > *, .panels figure > *").evaluate_all(overlaps) == 0
    page.emulate_media(media="screen")
    page.evaluate("window.print = () => {}")
    page.locator("text=Print this card").first.click()
    page.emulate_media(media="print")
    assert page.locator(".case:visible").count() == 1 and not page.locator("#grid").is_visible()


@pytest.mark.parametrize(
    "text", ["sub-09 ses-3", "SES-3  sub-09", "sub-09_ses-3_T1w.nii.gz", "/b/sub-09/ses-3/anat/sub-09_ses-3_T1w.nii.gz"]
)
def test_a_search_finds_a_scan_with_its_case_and_its_evidence(demo_dir, show, text):
    page = show(demo_dir / "out/group.html")
    for box in ("#grid input", "[data-table=scans] input"):
        page.fill(box, text)
    assert page.locator("#grid tbody th").all_inner_texts() == ["sub-09"]
    (row,) = page.locator(ROWS).all_inner_texts()
    assert re.search(r"swap-\w+\s+Another person than sub-09_ses-\d.*\n+One person with sub-10_ses-1_T1w \(lead 0", row)


def test_links_lead_on_and_back_returns_to_the_same_place_with_the_focus(demo_dir, show):
    page = show(demo_dir / "out/group.html")

    def focus():
        return page.evaluate("[document.activeElement.textContent, document.activeElement.getBoundingClientRect().top]")

    def back_to(place):
        page.go_back()
        page.wait_for_function(
            "([text, top]) => document.activeElement.textContent === text && "
            "Math.abs(document.activeElement.getBoundingClientRect().top - top) < 2",
            arg=place,
        )

    page.fill("#grid input", "sub-1")
    page.locator("#grid .in-case").last.focus()
    in_grid = focus()
    page.keyboard.press("Enter")
    card = page.locator(".case:focus-within")
    assert abs(card.bounding_box()["y"]) < 20
    card.locator(".links a").first.focus()
    on_card, case = focus(), card.get_attribute("id")
    page.keyboard.press("Enter")
    page.wait_for_url("**/sub-*.html")
    page.locator("text=Its case").first.click()
    page.locator(f"#{case}:focus-within").wait_for()
    page.go_back()
    page.click("text=These scans in the group report")
    page.locator("#grid:focus-within").wait_for()
    assert page.locator("#grid tbody th").all_inner_texts() == on_card[:1]
    page.go_back()
    back_to(on_card)
    back_to(in_grid)
    assert page.input_value("#grid input") == "sub-1" and page.locator("#grid .in-case:focus").count() == 1


def test_the_viewer_keeps_the_focus_and_blinks_whatever_the_wipe(demo_dir, show):
    page = show(demo_dir / "out/group.html")
    card = page.locator(".case[id^=swap]")
    card.locator("select").focus()
    page.keyboard.press("ArrowDown")
    assert card.locator("select:focus").evaluate("(choice) => choice.selectedIndex") == 1
    card.locator("[name=wipe]").fill("100")
    card.locator("[name=blink]").check()
    first, second = card.locator("canvas").element_handles()[:2]
    page.wait_for_function("([a, b]) => a.toDataURL() !== b.toDataURL()", arg=[first, second])


def test_after_check_files_go_by_their_names_also_those_that_were_not_checked(tmp_path, show):
    sets = unpacked(tmp_path) / "sets"
    (sets / "test/broken.nii.gz").write_text("junk")
    (sets / "ids.tsv").write_text("path\tid\ntrain/a.nii.gz\tP1\n")
    paths = sets / "train", sets / "test"
    assert run("check", *paths, "--manifest", sets / "ids.tsv", "--output", sets / "out") == 65
    page = show(sets / "out/group.html")
    rows = {row.split()[0]: row for row in page.locator(ROWS).all_inner_texts()}
    assert "label map" in rows["test/labels.nii.gz"] and "Failed" in rows["test/broken.nii.gz"]
    page.locator("#plot > canvas").press("ArrowLeft")
    texts = [page.inner_text("body")]
    page.click("#grid >> text=train/b.nii.gz")
    assert page.inner_text("h1") == "train/b.nii.gz"
    assert not re.search(r"sub-\w+-[0-9a-f]{10}", " ".join([*texts, page.inner_text("body"), page.title()]))


def test_labels_that_could_not_be_checked_are_not_doubted(demo_dir, show):
    text = show(demo_dir / "out/group.html").inner_text("body")
    assert "Not checked: sex" in text and "doubtful" not in text
