import pytest

from bids_sift.labels.scans_tables import read_scans_table

TIMES = {f"anat/sub-01_run-{n}_T1w.nii": f"2020-01-0{n}T10:00:00" for n in (1, 2, 3)}
ROWS = "".join(f"{name}\t{time}\tJörg Müller\n" for name, time in TIMES.items())
CONTENT = f"filename\tacq_time\toperator\n{ROWS}".encode()


def read(tmp_path, content):
    (tmp_path / "sub-01_scans.tsv").write_bytes(content)
    return read_scans_table(tmp_path / "sub-01_scans.tsv")


@pytest.mark.parametrize("content", [CONTENT, CONTENT.replace("ö".encode(), b"o").replace("ü".encode(), b"u")])
@pytest.mark.parametrize("stray", [b"\xe9", b"\x00", b"\x81", b"\x1b"])
def test_a_stray_byte_costs_at_most_its_row_and_is_named(tmp_path, content, stray):
    for at in range(content.index(b"\n") + 1, len(content), 3):
        table = read(tmp_path, content[:at] + stray + content[at:] + b"\n")
        assert len(table.times.items() & TIMES.items()) >= 2, at
        assert set(table.times.values()) <= {*TIMES.values(), None} and "sub-01_scans.tsv" in table.notes[0]


@pytest.mark.parametrize("operator", [b'"J', b"a\tJ"])
def test_so_does_a_stray_quote_or_tab(tmp_path, operator):
    table = read(tmp_path, CONTENT.replace(b"J", operator, 1))
    assert table.times == TIMES and table.notes


@pytest.mark.parametrize("content", [b"", b"\x1f\x8b", b"file\tacq_time\na\tb\n"])
def test_a_table_that_is_lost_is_named(tmp_path, content):
    table = read(tmp_path, content)
    assert not table.times and "sub-01_scans.tsv" in table.notes[0]
