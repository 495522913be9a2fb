import time

import pytest

from bids_sift.inference.kinship.relationships import Person, contradictions, family_groups, related_pairs, settle


@pytest.mark.parametrize(
    ("a", "b", "kind"),
    [
        (Person("f", "m", "p", "MZ"), Person("f", "m", "p", "MZ"), "MZ"),
        (Person("f", zygosity="dz"), Person("f", zygosity="DZ"), "DZ"),
        (Person("f", "m", "p", "MZ"), Person("f", "m", "p", "DZ"), "FS"),
        (Person("f", "m", "p", "MZ"), Person("f", "m", "p"), "FS"),
        (Person("f", "m", "p"), Person("g", "m", "q"), "HS"),
        (Person(mother="m", father="p"), Person(mother="m"), "SIB"),
        (Person("f"), Person("f"), "SIB"),
        (Person("f", "m", "p", "MZ"), Person("f", "m", "q", "MZ"), "SIB"),
        (Person("f", zygosity="MZ"), Person("g", zygosity="MZ"), None),
        (Person(zygosity="MZ"), Person(zygosity="MZ"), None),
        (Person("n/a", "0", "0"), Person("n/a", "0", "0"), None),
        (Person(mother="1", father="2"), Person(mother="2", father="1"), None),
    ],
)
def test_kind_of_a_pair(a, b, kind):
    assert related_pairs({"b": b, "a": a}) == ({("a", "b"): kind} if kind else {})


def test_two_twin_pairs_are_not_guessed():
    people = dict.fromkeys("abcd", Person("f", "m", "p", "MZ"))
    assert set(related_pairs(people).values()) == {"SIB"}
    assert "whose twin" in contradictions(people)[0]
    assert related_pairs({name: settle(people)[name] for name in "ac"}) == {("a", "c"): "SIB"}


@pytest.mark.parametrize(
    ("first", "second", "across"),
    [
        (Person("f", "m", "p", "MZ", age=20), Person("f", "m", "p", "MZ", age=25), "FS"),
        (Person("f", "m", "p", "MZ", "x"), Person("f", "m", "p", "MZ", "y"), "FS"),
        (Person("f", "m", "p", "MZ"), Person("f", "m", "q", "MZ"), "HS"),
    ],
)
def test_two_twin_pairs_are_told_apart(first, second, across):
    people = {"a": first, "b": first, "c": second, "d": second}
    pairs = related_pairs(people)
    assert (pairs["a", "b"], pairs["c", "d"], pairs["a", "c"]) == ("MZ", "MZ", across)
    assert contradictions(people) == []


def test_parents_who_take_part():
    people = {"mum": Person(), "dad": Person(), "kid": Person("f", "mum", "dad"), "other": Person()}
    assert family_groups(people) == {"mum": "f", "dad": "f", "kid": "f"}
    people |= {"mum": Person("f"), "dad": Person("f")}
    assert related_pairs(people) == {("dad", "kid"): "SIB", ("kid", "mum"): "SIB"}


def test_families_connect_through_parents():
    people = {"a": Person("g", "m"), "b": Person("f", "m"), "c": Person("g"), "d": Person(father="p")}
    assert family_groups(people) == {"a": "f", "b": "f", "c": "f", "d": "father-p"}


@pytest.mark.parametrize(
    ("people", "words"),
    [
        ({"a": Person("f", zygosity="MZ"), "b": Person("f")}, "no MZ twin"),
        ({"a": Person("f", "m", "p", "DZ"), "b": Person("f", "n", "p", "DZ")}, "different parents"),
        ({"a": Person("f", "m", "p"), "b": Person("g", "m", "p")}, "different families"),
        ({"a": Person(mother="a")}, "own parent"),
        ({name: Person(name, "999") for name in "abcd"}, "many families"),
    ],
)
def test_contradictions(people, words):
    (sentence,) = contradictions(people)
    assert words in sentence


def test_large_cohort():
    people = {f"s{i}": Person(f"f{i // 2}", "0", "0", "MZ") for i in range(10_000)}
    start = time.process_time()
    assert len(related_pairs(people)) == 5_000
    assert time.process_time() - start < 5
