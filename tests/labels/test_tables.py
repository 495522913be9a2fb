import pytest

from bids_sift.errors import BadDataError, MissingInputError
from bids_sift.files import read_json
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
        (b"id,site\n1,\x01\x02", "is not text"),
    ],
)
def test_clear_errors(tmp_path, content, message):
    with pytest.raises(BadDataError, match=f"t.csv: .*{message}"):
        read(tmp_path, content)


def test_missing_file(tmp_path):
    with pytest.raises(MissingInputError, match="no such file"):
        read_table(tmp_path / "t.tsv")


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        *(("cp1251", words) for words in ("муж жен", "Уфа", "МРТ", "Київ Львів")),  # noqa: RUF001
        *(("cp1252", words) for words in ("Zürich", "größe", "São-Paulo Tromsø", "°C", "Müller’s")),  # noqa: RUF001
        *(("gb18030", "北京 上海"), ("cp949", "서울 부산"), ("cp1250", "Łódź"), ("cp1253", "Αθήνα")),
        *(
            ("gbk", "对照组 患者组 武汉大学人民医院"),
            ("cp932", "東京大学病院 さくらクリニック"),
            ("cp950", "台北榮民總醫院 高雄"),
        ),
    ],
)
def test_a_code_page_is_guessed_and_named(tmp_path, encoding, words):
    cells = words.split() * 50
    table = read(tmp_path, "".join(f"{n},{cell}\n" for n, cell in enumerate(["site", *cells])).encode(encoding))
    assert [row["site"] for row in table.rows] == cells and "read as code page" in table.notes[0]


def test_a_garbled_value_is_unknown(tmp_path):
    table = read(tmp_path, "id,site\n1,Z\ufffdrich\n2,Os\x01lo\n" + "3,Rome\n" * 30)
    assert [row["site"] for row in table.rows[:3]] == ["", "", "Rome"] and "(line 2, 3)" in table.notes[0]


def test_errors_of_a_spreadsheet_are_empty_also_in_its_exports(tmp_path):
    cells = ["#REF!", "#WERT!", "#NAME?", "#DIV/0!", "#¡VALOR!", "Err:502", "#####", "#NV", "#12", "#Oslo!"]
    table = read(tmp_path, "id;family\n" + "".join(f"{n};{cell}\n" for n, cell in enumerate(cells)))
    assert [row["family"] for row in table.rows] == [""] * 8 + cells[8:]
    assert "#REF! (family, line 2)" in table.notes[0]


def test_a_header_of_two_rows_as_it_is_exported(tmp_path):
    table = read(tmp_path, "id,About,,Mother,\n,sex,age,id,age\n1,F,3,9,30\n", header_names=["id"])
    assert table.rows == ({"id": "1", "sex": "F", "age": "3", "Mother id": "9", "Mother age": "30"},)


def test_a_first_row_without_an_id_is_no_header(tmp_path):
    assert read(tmp_path, "id,sex,site\n,F,Oslo\n1,M,Rome\n", header_names=["id"]).columns == ("id", "sex", "site")


@pytest.mark.parametrize("read_file", [read_table, read_json])
@pytest.mark.parametrize("text", ["/annex/objects/MD5E-s1--0.tsv\n", "version https://git-lfs.github.com/spec/v1\n"])
def test_a_table_or_sidecar_that_is_a_pointer_is_to_be_fetched(tmp_path, read_file, text):
    (tmp_path / "t").write_text(text)
    with pytest.raises(BadDataError, match=r"is a pointer.*fetch its content"):
        read_file(tmp_path / "t")


def test_escaped_line_ends_of_a_workbook_are_dropped_also_in_its_exports(tmp_path):
    assert read(tmp_path, "id,sex\n01_x000D_,F_x000d_\n").rows == ({"id": "01", "sex": "F"},)


@pytest.mark.parametrize("row_names", [False, True])
def test_only_the_needed_columns_of_a_wide_table_are_kept(tmp_path, row_names):
    header = "x,id,a,b,site,c,a,d\n"
    rows = [f'"{n}",' * row_names + f"{n % 2},P{n},1,2,S{n},3,4,5\n" for n in range(200)]
    text = header + "".join(rows[:150]) + header * (not row_names) + "".join(rows[150:])
    table = read(tmp_path, text, header_names=["id"], is_needed={"id", "site"}.__contains__)
    assert table.rows == tuple({"x": str(n % 2), "id": f"P{n}", "site": f"S{n}"} for n in range(200))
    assert table.columns == ("x", "id", "a", "b", "site", "c", "d")
