import pytest

from bids_sift.errors import BadDataError
from bids_sift.inference.cases.review import Decision
from bids_sift.labels.decisions import read_decisions

CLEAN = "case\tdecision\tnote\nswap-01ab\taccepted\t'=Müller, 2\ncopy-02cd\topen\tn/a\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\t", ";").replace("\n", "\r\n").encode("cp1252"),
        "Our review\n\nNotes,Case ID,kind,DECISION\n"
        '"=Müller, 2", SWAP\u201301AB ,swap,Accepted\n,,,\n,copy-02cd,copy,Open.\n,flip-03ef,flip,\n'.encode(),
        (CLEAN + "swap-01ab\taccepted\t\n").encode(),
    ],
)
def test_a_table_as_people_save_it(tmp_path, content):
    (path := tmp_path / "reviewed.tsv").write_bytes(content)
    assert read_decisions(path) == {"swap-01ab": Decision("accepted", "=Müller, 2"), "copy-02cd": Decision("open", "")}


def test_a_guessed_code_page_is_remarked_on(tmp_path):
    (path := tmp_path / "reviewed.tsv").write_bytes(CLEAN.encode("cp1252"))
    read_decisions(path, remarks := [])
    assert len(remarks) == 1 and remarks[0].startswith("reviewed.tsv: ") and "code page" in remarks[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("case\tdecision\nswap-01\tmaybe\n", "line 2: the decision 'maybe' is neither"),
        ("case\tdecision\nswap-01\topen\nswap-01\taccepted\n", "line 3: swap-01 is both"),
        ("case\tdecision\nn/a\taccepted\n", "line 2: has a decision but no case"),
        ("case\tdecision\tchoice\nswap-01\trepair\tfirst\n", "line 2: the choice 'first' is not the number"),
        ("case\tdecision\tchoice\nswap-01\trepair\t1\nswap-01\trepair\t2\n", "line 3: swap-01 has two choices"),
        ("case\tnote\nswap-01\tfine\n", "has no column 'decision'"),
    ],
)
def test_an_unclear_table_is_refused_with_its_line(tmp_path, text, message):
    (path := tmp_path / "reviewed.tsv").write_text(text)
    with pytest.raises(BadDataError, match=f"reviewed.tsv: {message}"):
        read_decisions(path)


def test_rs_missing_values_and_the_words_of_the_card(tmp_path):
    rows = "a,Accept,NA,NA\nb,NA,NA,NA\nc,Repair,NA,2\nd,Accept: this needs no repair,<NA>,NaN\n"
    (path := tmp_path / "reviewed.csv").write_text(f"case,decision,note,choice\n{rows}")
    found = {case: (own.decision, own.note, own.choice) for case, own in read_decisions(path).items()}
    assert found == {"a": ("accepted", "", None), "c": ("repair", "", 2), "d": ("accepted", "", None)}
