import datetime
import gzip
import json
import random
import zipfile
from unittest.mock import ANY

import duckdb
import openpyxl
import pytest
from tables import command, count

from cube_duck import LoadError
from cube_duck.loading.load import load
from cube_duck.loading.settings import ReadSettings

pytestmark = pytest.mark.sql

CLEAN = "name,country,code,price,day\nZoë,NA,007,1234.5,2024-01-31\nAnn,DE,120,,2024-02-01\n"
COLUMNS = ["name VARCHAR", "country VARCHAR", "code VARCHAR", "price DOUBLE", "day DATE"]
ROWS = [
    ("Zoë", "NA", "007", 1234.5, datetime.date(2024, 1, 31)),
    ("Ann", "DE", "120", None, datetime.date(2024, 2, 1)),
]
RECORDS = [dict(zip(CLEAN.split()[0].split(","), row, strict=True)) for row in ROWS]
DAY_FIRST = CLEAN.replace("2024-01-31", "31/01/2024").replace("2024-02-01", "1/2/2024")
GERMAN = DAY_FIRST.replace(",", ";").replace("1234.5", "1.234,5").replace("/", ".")

# By file name: its content, and something that the user is told.
SAVED = {
    "clean.csv": (CLEAN, ""),
    "odd [1] 'name'.csv": (CLEAN, ""),
    "bom.csv": (CLEAN.encode("utf-8-sig"), ""),
    "utf16.txt": (CLEAN.replace(",", "\t").encode("utf-16"), "utf-16"),
    "unmarked.csv": (CLEAN.encode("utf-16-be"), "utf-16-be"),
    "windows.csv": (CLEAN.replace("\n", "\r\n").encode("cp1252"), "Windows-1252"),
    "german.csv": (GERMAN, "decimal comma"),
    "declared.csv": ("sep=;\n" + GERMAN, "';'"),
    "title.csv": ("Prices, 2024\n,,,,\n" + CLEAN, "skipped line 1"),
    "gaps.csv": (CLEAN.replace("\nAnn", "\n\n,,,,\nAnn") + "\n\n", "empty row"),
    "padded.csv": (CLEAN.replace(",", ", "), ""),
    "trailing.csv": (CLEAN.replace("\n", ",\n"), ""),
    "na.csv": (CLEAN.replace(",,", ",NA,"), "'NA' is NULL in 1 row"),
    "question.csv": (CLEAN.replace(",,", ",?,"), "'?' is NULL"),
    "british.csv": (DAY_FIRST, "day first"),
    "packed.csv.gz": (gzip.compress(CLEAN.encode()), ""),
    "array.json": (json.dumps(RECORDS, default=str).replace("null", '"n/a"'), "'n/a' is NULL"),
    "lines.jsonl": ("\n".join(json.dumps(r, default=str) for r in RECORDS).encode("utf-16"), ""),
}


@pytest.fixture
def loaded(con, tmp_path):
    def run(name, content=None, **settings):
        path, notes = tmp_path / name, []
        if content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        [result] = load(
            con, [str(path)], notes.append, "t", True, settings=ReadSettings(**settings)
        )
        return result["columns"], con.execute("FROM t").fetchall(), "\n".join(notes)

    return run


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it_gives_the_clean_table(loaded, name):
    columns, rows, notes = loaded(name, SAVED[name][0])
    assert (columns, rows) == (COLUMNS, ROWS)
    assert SAVED[name][1] in notes


def test_xlsx_parquet_and_zip(con, loaded, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Prices")
    for row in ["Prices"], [], list(RECORDS[0]), *ROWS:
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    assert loaded("book.xlsx")[:2] == (COLUMNS, ROWS)
    con.execute(f"COPY t TO '{tmp_path / 't[1].parquet'}'")
    assert loaded("t[1].parquet")[:2] == (COLUMNS, ROWS)
    with zipfile.ZipFile(tmp_path / "files.zip", "w") as archive:
        archive.writestr("../../escaped.csv", CLEAN)
        archive.writestr("notes.pdf", "")
    assert loaded("files.zip") == (
        COLUMNS,
        ROWS,
        "files.zip: left out notes.pdf, which is in no known format",
    )


@pytest.mark.parametrize(
    ("last", "kind"), [("0.5", "DOUBLE"), ("none given", "VARCHAR"), ("007", "VARCHAR")]
)
def test_a_type_that_changes_late(loaded, last, kind):
    columns, rows, _ = loaded("late.csv", "a,b\n" + "1,2\n" * 50000 + f"1,{last}\n")
    assert (columns[1], len(rows), str(rows[-1][1])) == (f"b {kind}", 50001, last)


@pytest.mark.parametrize(
    ("content", "message", "settings", "first_row"),
    [
        (
            "a,b\n01/02/2024,1\n",
            "--date-order dmy",
            {"date_order": "mdy"},
            (datetime.date(2024, 1, 2), 1),
        ),
        ("a;b\n1.234;1\n", "--decimal ','", {"decimal": ","}, (1234, 1)),
        ('a,b\n"1,234",1\n', "--decimal '.'", {"decimal": "."}, (1234, 1)),
        ("x,2020\ny,5\n", "--no-header", {"header": False}, ("x", 2020)),
        ("price\n1,5\n2,5\n", "--delimiter", {"delimiter": ";"}, (1.5,)),
        ("a,b\nあ、,1\n".encode("shift-jis"), "--encoding", {"encoding": "shift-jis"}, ("あ、", 1)),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(
    loaded, content, message, settings, first_row
):
    with pytest.raises(LoadError, match=message):
        loaded("doubt.csv", content)
    assert loaded("doubt.csv", **settings)[1][0] == first_row


@pytest.mark.parametrize("plain_rows", [0, 1_000, 200_000])
def test_a_stray_byte_in_utf8_is_refused_by_its_line(loaded, plain_rows):
    start = "a,b\n" + "1,plain\n" * plain_rows
    for content, line in (b"2,caf\xc3\xa9\n3,\x93\n", 3), (b"2,\x93\n3,caf\xc3\xa9\n", 2):
        with pytest.raises(LoadError, match=f"line {plain_rows + line:,} is not text in utf-8"):
            loaded("stray.csv", start.encode() + content)
    assert loaded("old.csv", f"{start}2,„Fuß“ café\n".encode("cp1252"))[1][-1] == (2, "„Fuß“ café")


def test_amounts_stay_text_with_a_note(loaded):
    columns, _, notes = loaded("prices.csv", "a,b\n1,$12.50\n2,$3.00\n")
    assert columns[1] == "b VARCHAR"
    assert "b: kept as text because of the unit in '$" in notes


def test_no_row_is_dropped_silently(loaded):
    _, rows, notes = loaded("short.csv", 'a,b\n1,"x\ny"\n2\n3,z\n')
    assert rows == [(1, "x\ny"), (2, None), (3, "z")]
    assert "1 row(s) end early" in notes
    for bad in "3,4,5", "3,4,5,6,7,8,9,10", '3,"open\n5,6':
        with pytest.raises(LoadError, match=r"Cannot load long\.csv"):
            loaded("long.csv", f"a,b\n1,2\n1,2\n1,2\n{bad}\n")


def test_a_glob_gives_a_table_per_file_or_one_for_all(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1,2\n")
    (tmp_path / "b.csv").write_text("y;x\n3;4,5\n")
    database = tmp_path / "d.duckdb"
    assert command("load", database, tmp_path / "*.csv").exit_code == 0
    assert command("load", database, tmp_path / "*.csv", "--table", "all").exit_code == 0
    with duckdb.connect(database) as con:
        assert con.execute("SHOW TABLES").fetchall() == [("a",), ("all",), ("b",)]
        assert con.execute('FROM "all"').fetchall() == [(1, 2), (4.5, 3)]


def test_a_failed_load_leaves_the_database_as_it_was(tmp_path):
    database, good, bad = tmp_path / "d.duckdb", tmp_path / "good.csv", tmp_path / "bad.json"
    good.write_text("x\n1\n")
    bad.write_text("{]")
    assert command("load", database, good, bad).exit_code == 1
    assert not database.exists()
    command("load", database, good)
    good.write_text("x\n1\n2\n")
    assert "--replace" in command("load", database, good).stderr
    assert command("load", database, good, bad, "--replace").exit_code == 1
    with duckdb.connect(database) as con:
        assert count(con, "good") == 1
    assert "good      2" in command("load", database, good, "--replace").stdout


@pytest.mark.parametrize(
    ("content", "settings", "rows"),
    [
        ('id,tags,kg\n1,"1,2",1.250\n2,"3,4",2.500\n', {}, [(1, "1,2", 1.25), (2, "3,4", 2.5)]),
        ('id,tags\n1,"1,2"\n', {"decimal": "."}, [(1, "1,2")]),
        ("id,ip\n1,192.168.100.200\n", {}, [(1, "192.168.100.200")]),
        ("x,y\n1,2\n# paused, it's late, sorry\n3,4\n", {}, [(1, 2), (3, 4)]),
        ("x,y\n#1,item #5\n#2,b\n", {}, [("#1", "item #5"), ("#2", "b")]),
        ("x,y\n1,2\n%3,4\n", {"comment": "%"}, [(1, 2)]),
        ("1|155|N|1996-03-13|\n2|67|R|1996-04-12|\n", {}, [(1, 155, "N", ANY), (2, 67, "R", ANY)]),
        ("1,,a\n2,,b\n", {}, [(1, None, "a"), (2, None, "b")]),
        ('a\tb\n1\t"Swing it" again\n2\tx\n', {}, [(1, '"Swing it" again'), (2, "x")]),
        ('a,b\n1,"say \\"hi\\""\n', {}, [(1, 'say "hi"')]),
        ("a,b\n1,~x,y~\n", {"quote": "~"}, [(1, "x,y")]),
        ('a,b\r\n1,"x\r\ny"\r\n2,5" nail\n3,z\r', {}, [(1, ANY), (2, '5" nail'), (3, "z")]),
        ("a,b,c\nt,F,1\nf,F,2\n", {}, [(True, "F", 1), (False, "F", 2)]),
        ("1,5;2,5\n3,5;4,5\n", {}, [(1.5, 2.5), (3.5, 4.5)]),
    ],
)
def test_dialects_and_types(loaded, content, settings, rows):
    assert loaded("file.csv", content, **settings)[1] == rows


def test_a_time_zone_by_name(con, tmp_path):
    (tmp_path / "z.csv").write_text("at\n2024-01-01 10:00:00 UTC\n")
    [row] = load(con, [str(tmp_path / "z.csv")], print)
    assert row["columns"] == ["at TIMESTAMP WITH TIME ZONE"]


@pytest.mark.parametrize("first", ["09S,4,,x", "09S,a,,x"])
def test_an_odd_first_row_is_not_taken_for_a_header(loaded, first):
    with pytest.raises(LoadError, match="--no-header"):
        loaded("odd.csv", f"{first}\n10,{first[4]},,y\n11,{first[4]},,z\n")


@pytest.mark.parametrize("settings", [{}, {"decimal": ","}])
def test_a_typed_number_keeps_its_value(loaded, tmp_path, settings):
    book = openpyxl.Workbook()
    for row in ["a", "b", "c"], [1.234, "2,5", "=1+1"], [2.345, 1.234, 7]:
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    _, rows, notes = loaded("book.xlsx", **settings)
    assert rows == [(1.234, 2.5, None), (2.345, 1.234, 7)]
    assert "1 formula(s) have no stored value" in notes
    mixed = '{"a": 1.234, "b": 1.5}\n{"a": "2,5", "b": "x"}'
    assert loaded("mixed.jsonl", mixed, **settings)[1] == [(1.234, "1.5"), (2.5, "x")]


TEXTS = [
    "plain",
    "two words",
    "a,b",
    "c;d",
    "e|f",
    'say "hi"',
    "it's",
    "Łódź",
    "x\ny",
    "x\r\ny",
    "#5",
]


@pytest.mark.parametrize("seed", range(60))
def test_random_tables_come_back_in_any_dialect(loaded, seed):
    chance = random.Random(seed)
    makers = [
        lambda: chance.randrange(-999, 99999),
        lambda: chance.randrange(99999) / 100 + 0.0001,
        lambda: chance.choice(TEXTS),
        lambda: datetime.date(2024, 1, 13) + datetime.timedelta(chance.randrange(9)),
        lambda: chance.random() < 0.5,
    ]
    columns = [makers[0], *chance.choices(makers, k=chance.randint(1, 5))]
    rows = [
        tuple(
            None if n and row and chance.random() < 0.1 else make()
            for n, make in enumerate(columns)
        )
        for row in range(chance.randint(3, 40))
    ]
    delimiter, has_header = chance.choice(",;\t|"), chance.random() < 0.7
    is_german, escapes = delimiter == ";" and chance.random() < 0.5, chance.random() < 0.25

    def written(value):
        if isinstance(value, float):
            return f"{value:.4f}".replace(".", "," if is_german else ".")
        if isinstance(value, str) and (
            set(value) & set(delimiter + '"\n') or chance.random() < 0.3
        ):
            return '"' + value.replace('"', '\\"' if escapes else '""') + '"'
        if isinstance(value, datetime.date) and is_german:
            return value.strftime("%d.%m.%Y")
        return "" if value is None else str(value)

    lines = [delimiter.join(map(written, row)) for row in rows]
    lines[:0] = [delimiter.join(f"name{n}" for n in range(len(columns)))] * has_header
    lines[:0] = ["A report", ""] * (has_header and chance.random() < 0.3)
    ending = chance.choice(["\n", "\r\n"])
    content = ending.join(lines) + ending * chance.randrange(2)
    found = loaded("random.csv", content.encode(chance.choice(["utf-8", "utf-8-sig", "utf-16"])))[1]
    assert found == [
        tuple(pytest.approx(v) if isinstance(v, float) else v for v in r) for r in rows
    ]
