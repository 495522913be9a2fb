import pytest

from bids_sift.errors import BadDataError, MissingInputError
from bids_sift.labels.tables import read_table

TEXT = "id\tsite\tage\n007\tZürich\t20,5\n010\tOslo\t31,5\n"
ROWS = ({"id": "007", "site": "Zürich", "age": "20,5"}, {"id": "010", "site": "Oslo", "age": "31,5"})


def read(tmp_path, content, **options):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(tmp_path / "t.csv", **options)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"]
)
def test_encodings(tmp_path, encoding):
    table = read(tmp_path, TEXT.encode(encoding))
    assert table.rows == ROWS
    assert bool(table.notes) == (encoding == "cp1252")


def test_other_scripts(tmp_path):
    text = "id,site\n1,Городская больница Москвы\n2,Областная клиника Новосибирска\n"
    assert read(tmp_path, text.encode("cp1251")).rows[0]["site"] == "Городская больница Москвы"


@pytest.mark.parametrize("header_names", [(), ("ID",)])
@pytest.mark.parametrize(
    "text",
    [
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\t", ";"),
        "sep=;\n" + TEXT.replace("\t", " ; "),
        "Cohort, as exported\n\n" + TEXT + "\t\t\n",
        "Cohort;;;;\n;id;site;;age;\n;007;Zürich;;20,5;\n;;;;;\n;010;Oslo;;31,5;\n",
        'id,site,age\n="007", "Zürich" ,"20,5"\n\'010,Oslo,"31,5"',
    ],
)
def test_layouts(tmp_path, text, header_names):
    assert read(tmp_path, text, header_names=header_names).rows == ROWS


def test_lines_count_from_the_top_of_the_file(tmp_path):
    assert read(tmp_path, 'sep=,\nid,note\n\n1,"a\nb"\n2,c\n').lines == (4, 6)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04rest", "xlsx"),
        ("\n \n", "is empty"),
        ("id,age,sex\n1,20,F\n2,20,5,M\n", "line 3: 'M' lies beyond"),
        ('id,site\n1,"Oslo\n2,Rome\n', "line 2: .*quotes"),
        ("id,sex,sex\n1,F,M\n", "two columns are called 'sex'"),
        ("id,site\n1,Zürich Zürich\n".encode() + b"2,\xff\n", "line 3: is not valid utf-8"),
        (b"id,site\n1,\x01\x02", "line 2: holds binary"),
    ],
)
def test_clear_errors(tmp_path, content, message):
    with pytest.raises(BadDataError, match=f"t.csv: .*{message}"):
        read(tmp_path, content)


def test_missing_file(tmp_path):
    with pytest.raises(MissingInputError, match="no such file"):
        read_table(tmp_path / "t.tsv")
