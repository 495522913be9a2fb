"""Records choose among the stories that the images allow, disagree with each other, and show repeated uploads."""

import random
from collections import Counter
from dataclasses import replace
from datetime import date

import pytest

from benchmarks.planting import Entry, Registry, Study
from bids_sift.files import write_text
from bids_sift.inference.cases.review import Decision
from bids_sift.inference.cohort import CohortLabels, Recorded
from bids_sift.inference.conclusions import review_of
from bids_sift.inference.identity.verdicts import UNDETERMINED
from bids_sift.inference.records.checks import notes_on_visit
from bids_sift.labels.loading import load_labels
from bids_sift.labels.values import read_time
from bids_sift.store.cohort_labels import add_labels
from tests.filing import Filed, analysed, parse
from tests.inference.test_planted_mistakes import tangle

MAN, WOMAN = Recorded("M", 29), Recorded("F", 83)
TABLE = {"A": ("M", 29), "B": ("F", 83)}


def on(day, recorded=Recorded(), **more):  # noqa: B008
    return replace(recorded, day=date.fromisoformat(day).toordinal(), **more)


def recorded_cohort(filed, records, table=TABLE, overrides=(), seen=None, **more):
    """``records`` go by the number of the scan, and ``table`` has the sex and age of each id."""
    filed = parse(filed) if isinstance(filed, str) else filed
    rows = {f"sub-{name}": row for name, row in table.items()}
    labels = CohortLabels(
        sexes={name: sex for name, (sex, _) in rows.items() if sex},
        ages={one.scan.name: age for one in filed if (age := rows.get(one.participant, (None, None))[1])},
    )
    changes = {number: {"recorded": own} for number, own in enumerate(records)}
    return analysed(filed, overrides, replace(labels, **more), changes=changes, seen=seen)


def cases_of(*arguments, **options):
    return review_of(recorded_cohort(*arguments, **options)).cases


def test_where_nothing_decides_no_way_is_preferred_and_the_id_is_that_of_the_simplest():
    (case,) = cases_of("A1a A2b B1a", [])
    assert not (case.decided or case.moves) and len(case.remedies) == 4 and "look up" in case.explanation
    assert case.id == cases_of("A1a A2b B1a", [WOMAN, MAN, WOMAN])[0].id


@pytest.mark.parametrize(
    ("filed", "records", "told"),
    [
        (
            "A1a A2b B1a",
            [MAN, WOMAN, MAN],
            "sub-A ses-2 and sub-B ses-1 are swapped. The scanner recorded a man of 29 for sub-B ses-1; the table has "
            "that for sub-A. The scanner recorded a woman of 83 for sub-A ses-2; the table has that for sub-B.",
        ),
        ("A1b A2a B1b", [WOMAN, MAN, WOMAN], "sub-A ses-1 belongs to sub-B. The scanner recorded a woman of 83 for"),
        ("A1a A2b B1b B2a", [MAN, WOMAN, WOMAN, MAN], "sub-A ses-2 and sub-B ses-2 are swapped. The scanner"),
        ("A1b A2a B1a B2b", [WOMAN, MAN, MAN, WOMAN], "sub-A ses-1 and sub-B ses-1 are swapped. The scanner"),
        ("A1x A2a", [WOMAN, MAN], "sub-A ses-1 shows somebody else"),
        ("A1x A2x A3a", [WOMAN, WOMAN, MAN], "sub-A ses-1 and sub-A ses-2 show somebody else"),
        ("A1b B1b", [WOMAN, WOMAN], "sub-A ses-1 belongs to sub-B. The scanner"),
        ("A1a A2b B1a", [Recorded("M"), Recorded("F"), Recorded()], "sub-A ses-2 and sub-B ses-1 are swapped."),
    ],
)
def test_records_decide_and_the_other_story_is_still_offered(filed, records, told):
    (case,) = cases_of(filed, records)
    assert case.explanation.startswith(told) and case.decided and len(case.remedies) > 1


@pytest.mark.parametrize(
    ("filed", "records"),
    [
        ("A1a A2x", [Recorded("M"), Recorded("F")]),  # one cell of the table may be wrong
        ("A1a A2b B1a", [Recorded("M", 83), Recorded("F", 29), Recorded("M", 83)]),  # the facts disagree
        ("A1a A2b B1a", [MAN, MAN, WOMAN]),  # the wrong patient was called up at the scanner
        ("A1a A2b B1a", [Recorded("M"), Recorded("M"), Recorded("F")]),
    ],
)
def test_records_that_could_mislead_decide_nothing(filed, records):
    assert [case.decided for case in cases_of(filed, records)] == [False]


def test_patient_ids_dates_and_the_sex_in_the_image_are_facts_too():
    codes = {"sub-A": "k:A", "sub-B": "k:B"}
    named = [Recorded(patient=f"k:{name}") for name in "ABA"]
    times = {
        f"sub-{visit}_T1w": read_time(day) for visit, day in (("A_ses-1", "2020-03-01"), ("B_ses-1", "2021-05-06"))
    }
    dated = [on("2020-03-01"), on("2021-05-06"), on("2021-07-08")]
    for records, more, words in (
        (named, {"patient_codes": codes}, "The patient id recorded for sub-A ses-2 is that of sub-B."),
        (dated, {"times": times}, "The scanner recorded 2021-05-06 for sub-A ses-2; the table has that for sub-B."),
        ([], {"seen": {1: "F", 2: "M"}}, "The image of sub-A ses-2 shows a woman; the table has that for sub-B."),
    ):
        (case,) = cases_of("A1a A2b B1a", records, **more)
        assert (case.kind, case.decided) == ("swap", True) and words in case.explanation


def test_a_table_whose_sexes_are_coded_the_wrong_way_round_is_one_case_and_decides_nothing():
    table = {name: ("FM"[n % 2], None) for n, name in enumerate("ABCDEF")}
    records = [Recorded(sex) for sex in "MFMMFMF"]
    tie, habit = cases_of("A1a A2b B1a C1c D1d E1e F1f", records, table)
    assert not tie.decided and habit.kind == "records" and "4 ids" in habit.explanation and len(habit.findings) == 4


def test_records_do_not_overturn_the_only_single_mistake_that_fits_but_object_to_it():
    (case,) = cases_of("A1b A2b A3a B1a B2a B3b", [WOMAN, WOMAN, MAN, MAN, MAN, WOMAN])
    assert case.explanation.startswith("sub-A ses-3 and sub-B ses-3 are swapped. But the records speak against this.")
    assert case.decided and [len(remedy.moves) for remedy in case.remedies] == [2, 4]


def test_a_scan_swapped_with_somebodys_only_one_is_no_merge():
    (case,) = cases_of("A1b B1b B1b:T2w B2b:T2w B2a", [])
    assert case.explanation == "sub-B_ses-2_T1w and sub-A ses-1 are swapped."


def test_the_rows_of_sessions_stand_in_for_the_scanner(tmp_path):
    write_text(tmp_path / "participants.tsv", "participant_id\tsex\tage\nsub-A\tM\t29\nsub-B\tF\t83\n")
    write_text(tmp_path / "sub-A/sub-A_sessions.tsv", "session_id\tsex\tage\nses-1\tM\t29\nses-2\tF\t83\n")
    write_text(tmp_path / "sub-B/sub-B_sessions.tsv", "session_id\tsex\tage\nses-1\tM\t30\n")
    scans, labels = [one.scan for one in parse("A1a A2b B1a")], CohortLabels()
    add_labels(
        labels, load_labels(tmp_path, ["sub-A", "sub-B"]), "", [(s.name, s.participant, s.session) for s in scans]
    )
    (case,) = review_of(analysed(parse("A1a A2b B1a"), labels=labels)).cases
    assert case.decided and "The table of sessions has a woman of 83 for sub-A ses-2" in case.explanation
    assert [case.kind for case in review_of(analysed(parse("A1a A2a B1b"), labels=labels)).cases] == ["records"] * 2


def test_records_neither_part_nor_join_people():
    review = review_of(recorded_cohort("A1a A2a", [MAN, WOMAN]))
    assert [case.kind for case in review.cases] == ["records"] and {s.identity for s in review.statuses} == {
        "confirmed"
    }
    twice = on("2020-03-01", MAN, series="1", study="1", clock="10:00:17")
    review = review_of(recorded_cohort("A1a A2a", [twice, twice], overrides={(0, 1): UNDETERMINED}))
    assert not review.cases and len({status.person for status in review.statuses}) == 2


def test_a_case_stays_accepted_when_the_records_decide_it():
    (before,) = cases_of("A1a A2b B1a", [])
    review = review_of(recorded_cohort("A1a A2b B1a", [MAN, WOMAN, MAN]), {before.id: Decision("accepted", "known")})
    assert not review.open_cases and review.decisions == {review.cases[0].id: Decision("accepted", "known")}


@pytest.mark.parametrize(
    ("filed", "records", "told"),
    [
        ("A1a", [Recorded("F", 29)], "The scanner recorded the sex F for sub-A ses-1; the table has M."),
        ("A1a", [Recorded("M", 40)], "The scanner recorded an age of 40 for sub-A ses-1; the table has 29."),
        ("A1a A2a", [on("2020-03-01", MAN), on("2021-03-01", MAN, age=35)], "and of 35 for sub-A ses-2 (2021-03-01)"),
        ("A1a A2a", [replace(MAN, born="1"), replace(MAN, born="2")], "two birth dates"),
        ("A1a A2a", [on("2021-03-01"), on("2020-03-01")], "sub-A ses-1 is dated 2021-03-01, after sub-A ses-2"),
        ("A1a B1b", [Recorded(patient="k:1")] * 2, "one patient id for sub-A ses-1 and sub-B ses-1."),
        ("A1a B1b", [Recorded(study="1")] * 2, "one study for sub-A ses-1 and sub-B ses-1."),
        ("A1a A2a", [on("2020-03-01", MAN), on("2027-03-01", MAN, age=36)], None),
        ("A1a A2a", [Recorded(), Recorded("M", 36)], None),
        ("A3a", [Recorded("M", 36)], None),
        ("Axa Aya", [on("2021-03-01"), on("2020-03-01")], None),
        ("A1a B1b", [Recorded(patient="k:1", issuer=site) for site in "xy"], None),
        ("A1a B1b C1c", [Recorded("F", 50, patient="k:1", study="1")] * 3, None),
    ],
)
def test_records_that_disagree(filed, records, told):
    cases = cases_of(filed, records)
    assert [(case.kind, told in case.explanation, case.remedies) for case in cases] == [("records", True, ())] * bool(
        told
    )


@pytest.mark.parametrize(
    ("sessions", "days", "count"), [("9 10", "2020 2021", 0), ("pre post", "2021 2020", 1), ("1 2", "1921 1920", 0)]
)
def test_the_order_of_sessions_in_the_table(sessions, days, count):
    filed = [Filed("sub-A", session, "a") for session in sessions.split()]
    times = {one.scan.name: read_time(f"{year}-03-04") for one, year in zip(filed, days.split(), strict=True)}
    assert len(cases_of(filed, [], times=times)) == count


@pytest.mark.parametrize(
    ("first", "second", "is_copy"),
    [
        (Recorded(series="1"), Recorded(series="1"), True),
        (Recorded(study="1"), Recorded(study="1"), True),
        (on("2020-03-01", clock="10:00:17", series="1"), on("2020-03-01", clock="10:00:17.5", series="2"), True),
        (Recorded(clock="10:00:17.4225", device="1"), Recorded(clock="10:00:17.4225", device="1"), True),
        (Recorded(clock="10:00:17"), Recorded(clock="10:00:17"), False),
        (Recorded(study="1", series="1"), Recorded(study="1", series="2"), False),
        (on("2020-03-01", clock="10:00:17"), on("2021-03-01", clock="10:00:17"), False),
        (on("2020-03-01", clock="10:00:17", device="1"), on("2020-03-01", clock="10:00:17", device="2"), False),
        (on("2020-03-01", clock="10:00:17", series="1"), on("2021-03-01", clock="11:00:17", series="1"), False),
    ],
)
def test_a_visit_that_was_uploaded_twice_is_a_copy_and_confirms_nobody(first, second, is_copy):
    review = review_of(recorded_cohort("A1a A2a", [first, second]))
    assert [case.kind for case in review.cases] == ["copy"] * is_copy
    assert {status.identity for status in review.statuses} == {"unconfirmed" if is_copy else "confirmed"}


def test_the_echoes_of_a_series_are_no_copies_of_each_other():
    filed = [Filed("sub-A", session, "a", entities=f"echo-{echo}") for session in "12" for echo in "12"]
    assert not cases_of(filed[:2], [Recorded(series="1")] * 2)
    (case,) = cases_of(filed, [Recorded(series="1")] * 4)
    assert [remedy.aside for remedy in case.remedies] == [(2, 3), (0, 1)]


def test_the_records_say_which_upload_under_two_ids_is_the_copy():
    (case,) = cases_of("A1b B1b", [replace(WOMAN, series="1")] * 2)
    assert (case.kind, case.decided, case.remedies[0].aside) == ("copy", True, (0,))
    assert "a woman of 83" in case.explanation


@pytest.mark.parametrize(
    ("filed", "former", "confirmed"),
    [
        ("A1a A2a", {1: "sub-B"}, []),
        ("A1a A1a:T2w A2a A2a:T2w", {2: "sub-B", 3: "sub-B"}, [0, 1]),
        ("A1a A2a A3a", {2: "sub-B"}, [0, 1, 2]),
        ("A1a A1a:T2w A1a:FLAIR", {2: "sub-B"}, [0, 1, 2]),
        ("A1a A2a", {0: "sub-B", 1: "sub-B"}, [0, 1]),
    ],
)
def test_a_repair_alone_confirms_nobody(filed, former, confirmed):
    statuses = review_of(analysed(parse(filed)), former_ids=former).statuses
    assert [number for number, status in enumerate(statuses) if status.identity == "confirmed"] == confirmed


def test_a_new_visit_is_held_against_the_study():
    study = recorded_cohort("A1a B1b", [on("2020-03-01", MAN, patient="k:A"), Recorded("M", 83, patient="k:B")])

    def notes(recorded, name="sub-A"):
        return notes_on_visit([replace(study.scans[0], name="new", recorded=recorded)], name, study.scans, study.labels)

    assert not notes(on("2022-03-01", MAN, age=31, patient="k:A")) + notes(Recorded(), "sub-B") + notes(MAN, "sub-N")
    sex, age, patient = notes(on("2022-03-01", WOMAN, patient="k:B"))
    assert "the sex F" in sex and "of 83" in age and "one patient id for sub-B" in patient


@pytest.mark.parametrize("wrong", [None, 0.0, 0.05])
def test_no_planted_mistake_is_wrongly_explained_even_if_it_outvotes_the_owner(wrong):
    entries = [
        Entry(f"sub-{person}", str(session), f"sub-{person}", contrast, f"{person}/{session}/{contrast}")
        for person in range(12)
        for session in range(1, 2 + person % 2)
        for contrast in ("T1w", "FLAIR")[: 1 + person % 3 // 2]
    ]
    for seed in range(25):
        (study := Study(entries, seed, ())).plant(5)
        filed = [
            Filed(e.participant, e.session, e.shows, e.contrast, e.image, f"run-{n}")
            for n, e in enumerate(study.entries)
        ]
        scans, labels = [one.scan for one in filed], None
        if wrong is not None:
            scans, labels = Registry(entries, seed, wrong).applied(study.entries, scans)
        changes = {number: {"recorded": scan.recorded} for number, scan in enumerate(scans)}
        cases = [c for c in review_of(analysed(filed, labels=labels, changes=changes)).cases if c.kind != "records"]
        assert len(cases) == len(study.planted) and not any(map(study.is_wrong, cases)), seed


def test_any_tangle_with_any_records_has_each_finding_in_one_case():
    for seed in range(120):
        (filed, overrides), draw = tangle(seed), random.Random(seed)
        people = {name: Recorded(draw.choice("FM"), draw.choice([29, 55, 83])) for name in "abcd"}
        records = [replace(people[one.shows], series=draw.choice(["", "", "1", "2"])) for one in filed]
        table = {name: (own.sex, own.age) for name, own in zip("ABCD", people.values(), strict=True)}
        analysis = recorded_cohort(filed, records, table, overrides)
        cases = review_of(analysis, {"gone": Decision("accepted")}).cases
        assert Counter(finding for case in cases for finding in case.findings) == Counter(analysis.findings), seed
        assert len({case.id for case in cases}) == len(cases), seed


def test_records_prefer_no_way_that_brings_a_scan_to_an_id_which_it_contradicts():
    (case,) = cases_of("A1a A2b B1a", [MAN, Recorded("F", 50), MAN])
    assert not case.decided and "No way is preferred" in case.explanation


@pytest.mark.parametrize(
    ("first", "second", "ordered"),
    [("preop", "postop", True), ("2", "10", True), ("3T", "7T", False), ("site1", "site2", False)],
)
def test_only_names_of_sessions_that_are_an_order_can_run_against_their_dates(first, second, ordered):
    filed = [Filed("sub-A", first, "a"), Filed("sub-A", second, "a")]
    cases = cases_of(filed, [on("2024-05-06"), on("2024-03-04")])
    assert [finding.kind for case in cases for finding in case.findings] == ["sessions_out_of_order"] * ordered
