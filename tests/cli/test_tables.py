"""Files as people save them read like a clean one, or are refused by row."""

import csv
import zipfile
from datetime import date, datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tdmc._cli.tables.reading import read_table
from tdmc._cli.tables.writing import write_table
from tdmc._errors import InputError

CLEAN = "year,débit\n1871,1120.5\n1872,\n1873,-963\n"
FLOWS = [1120.5, np.nan, -963]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def timed(*times):
    return "t;x\n" + "".join(f"{time};{k}\n" for k, time in enumerate(times))


def noted(table, text):
    return any(text in note for note in table.notes)


def assert_clean(table):
    expected = pd.DataFrame({"débit": FLOWS}, index=pd.Index([1871.0, 1872, 1873], name="year"))
    pd.testing.assert_frame_equal(table.frame, expected)


def test_a_clean_file_needs_no_notes(read):
    table = read(CLEAN)
    assert_clean(table)
    assert (table.rows, table.notes) == ((2, 3, 4), ())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    table = read(CLEAN.encode(encoding))
    assert_clean(table)
    assert noted(table, "--encoding") == (encoding == "cp1252")


def test_a_named_encoding(read):
    table = read("год,сток\n1,2\n".encode("cp1251"), encoding="cp1251")
    assert list(table.frame) == ["сток"]


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n", "\t\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " ,\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=|\n" + CLEAN.replace(",", "|"),
        "# " + CLEAN,
        CLEAN.replace("0.5", "\uff10\uff0e\uff15"),
        CLEAN.replace("débit\n", "débit\nyears,cumecs\n"),
        ",,\n,year,débit\n,1871,1120.5\n,1872,#N/A\n,1873,-963",
        '"year","débit"\n"1871", "1,120.5"\n"1872","n/a"\n"1873","-9.63E2"\n',
        "year;débit\n1871;1.120,5\n1872;NA\n1873;\u2212963\n",
        "year;débit\n1871;1\u00a0120,5\n1872\n\u00a01873 ;-963\n",
        "year   débit\n1871  1120.5\n1872      NA\n1873    -963\n",
    ],
)
def test_spellings_of_one_file(read, text):
    assert_clean(read(text))


def test_what_surrounds_the_data_is_left_out_and_named(read):
    table = read(
        'The Nile, at Aswan\nPosition,24.1,32.9\n\n# a,"remark\nyear,débit\n(AD),(m3/s)\n'
        "1871,1120.5\n\n1872,\nyear,débit\n1873,-963\nTotal,157.5\nSource: a gauge\n"
    )
    assert_clean(table)
    assert table.rows == (7, 9, 11)
    for rows in ("rows 1-2,", "row 4,", "row 6,", "row 10,", "rows 12-13,"):
        assert noted(table, rows)


def test_rows_are_counted_as_an_editor_counts_them(read):
    assert read('t,x,remark\n1,2,"two\nlines"\n3,4,\n').rows == (2, 4)


def test_without_a_header(read):
    table = read("1,10,5\n2,20,6\n", columns=["Column 3"])
    assert table.frame["column 3"].to_dict() == {1: 5, 2: 6}
    assert noted(table, "no header")


def test_names_that_are_numbers(read):
    assert read("time,0,1\n5,6,7\n").frame.to_dict() == {"0": {5: 6}, "1": {5: 7}}


def test_choosing_columns(read):
    text = "site,Flow  Rate,YEAR,level\nA1,1,1871,5\nA1,2,1872,6\n"
    table = read(text, time=" year", columns=["LEVEL", "flow rate"])
    assert table.frame.index.name == "YEAR"
    assert table.frame.to_numpy().tolist() == [[5, 1], [6, 2]]
    assert noted(read(text, time="year"), "Left out the column 'site'")


def test_sorting_is_stable_and_keeps_repeats(read):
    times = np.random.default_rng(1).integers(20, size=100)
    table = read(timed(*times))
    order = np.argsort(times, kind="stable")
    assert table.frame["x"].tolist() == order.tolist()
    assert table.rows == tuple(order + 2)
    assert noted(table, "Sorted")
    assert noted(read(timed(1, 2, 2, 3, 1)), "repeat in rows 2-4, 6")


def test_a_code_for_missing_is_pointed_out(read):
    assert noted(read("t,x\n1,2\n2,-999\n"), "Kept -999 as a number in row 3")


@pytest.mark.parametrize(
    ("text", "decimal", "first"),
    [
        ("t,x\n1,1.234\n", None, 1.234),
        ("t;x\n1;1,234\n2;0,5\n", None, 1.234),
        ("t;x\n1;1.234\n2;2.000,5\n", None, 1234),
        ("t x\n1 120,5\n", None, 120.5),
        ("t;x\n1;1,234\n", ",", 1.234),
        ("t;x\n1;1,234\n", ".", 1234),
    ],
)
def test_thousands_or_decimals(read, text, decimal, first):
    assert read(text, decimal=decimal).frame["x"].iloc[0] == first


@pytest.mark.parametrize(
    ("spelling", "order", "expected"),
    [
        ("2024/3/5", None, "2024-03-05"),
        ("20240305", None, "2024-03-05"),
        ("25.03.2024", None, "2024-03-25"),
        ("3/25/2024 12:30 AM", None, "2024-03-25 00:30"),
        ("05/03/2024", "dmy", "2024-03-05"),
        ("05/03/2024", "mdy", "2024-05-03"),
        ("05-Mar-24", "dmy", "2024-03-05"),
        ("5/3/99", "dmy", "1999-03-05"),
        ("Tuesday, March 5th, 2024", None, "2024-03-05"),
        ("5 AUGUST 1524", None, "1524-08-05"),
        ("2024-03", None, "2024-03-01"),
        ("Sept 2024", None, "2024-09-01"),
        ("2024.10", "ymd", "2024-10-01"),
        ("2024Q3", None, "2024-07-01"),
        ("2024-03-05T14:30:15.25", None, "2024-03-05 14:30:15.25"),
        ("2024-03-05 24:00", None, "2024-03-06"),
        ("20240305T143000Z", None, "2024-03-05 14:30Z"),
    ],
)
def test_dates(read, spelling, order, expected):
    assert read(timed(spelling), date_order=order).frame.index[0] == pd.Timestamp(expected)


def test_times_that_may_be_months_can_be_read_as_numbers(read):
    table = read(timed("2024.01", "2024.02"), decimal=".")
    assert table.frame.index.tolist() == [2024.01, 2024.02]
    assert noted(table, "--date-order")


def test_one_date_settles_the_order_of_all(read):
    table = read(timed("01/02/2024", "13/02/2024"))
    assert table.frame.index[0] == pd.Timestamp("2024-02-01")
    assert noted(table, "row 3")


def test_offsets_are_converted_before_sorting(read):
    table = read(timed("2024-10-27 02:10+01:00", "2024-10-27 02:30+0200", "2024-10-26 21:00-05"))
    assert table.frame.index.strftime("%H:%M %Z").tolist() == [
        "00:30 UTC",
        "01:10 UTC",
        "02:00 UTC",
    ]


def test_date_and_time_of_day_in_two_columns(read):
    table = read("date,time,x\n2024-03-05,06:00,1\n2024-03-05,18:00,2\n")
    assert table.frame.index.hour.tolist() == [6, 18]
    assert list(table.frame) == ["x"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no data"),
        ("year,flow\n", {}, "no row holds"),
        (b"\xd0\xcf\x11\xe0\0\0", {}, r"\.xls workbook"),
        (b"PK\x03\x04\0\0", {}, "damaged"),
        (b"t,x\n1,2\x81\n", {}, "row 2 .*0x81.*--encoding"),
        (CLEAN, {"encoding": "nonesuch"}, "--encoding nonesuch"),
        (CLEAN, {"delimiter": ",,"}, "--delimiter"),
        (CLEAN, {"sheet": "a"}, "--sheet"),
        (CLEAN, {"time": "day"}, "no column 'day'. --time .*year"),
        (CLEAN, {"columns": ["year"]}, "--columns"),
        ("t,x,x\n1,2,3\n", {}, "columns 2 and 3"),
        (",age,x\n0,1871,5\n1,1872,6\n", {}, "number the rows.*--time"),
        ("site,age,x\nA,1,2\n", {}, "row 2 .*'A'.*--time"),
        ("flow,step,when\n5,1,2024-01-05\n", {}, "'step', 'when'. may be the time.*--time"),
        ("depth,T\n5,15\n6,16\n", {}, "'T'. may be the time.*--time"),
        ("k,released\n1,2024-01-05\n2,2024-01-05\n", {}, "'released'. may be the time"),
        ("k,cases per week\n1,5\n2,9\n3,4\n", {}, "'cases per week'. may be the time"),
        ("date,x\n45296,1\n", {}, "'45296' in row 2 .*spreadsheet date.*--decimal"),
        ("t,x\n1,10²\n", {}, "row 2.*'10²'"),
        ("t;x\n1;1,234\n", {}, "row 2 .*'1,234'.*--decimal"),
        ("t\tx\n1\t963\n2\t1.120\n", {}, "row 3 .*'1.120'.*--decimal"),
        ("t;x\n1;1.234\n2;1,5\n", {}, "row 2 .*--decimal"),
        ("t;x\n1;1.5\n2;1,5\n", {}, "row 2 .*row 3"),
        ("t;x\n1;1,5\n", {"decimal": "."}, "row 2.*'1,5'.*--decimal"),
        ("t,x\n1,2\n2,3,5\n", {}, "row 3 runs on"),
        ("t,x,flag\n1,2,ok\n2,3,5,ok\n", {}, "row 3 runs on"),
        ("t x y\n1 2 3\n2   4\n", {}, "row 3 has 2 cells"),
        ('t,x,y\n1,2,"a\n2,3,b\n3,4,c"\n', {}, "row 2 opens a quote"),
        ("t,x\n1,2\n2,1O\n", {}, "row 3, column 'x' holds '1O'"),
        ("t,x\n1,oops\n2,3\n", {}, "row 2.*'oops'"),
        ("t,x\n1,2\n2,1e999\n", {}, "row 3.*finite"),
        ("t,x,y\n1,2,5%\n2,3,6%\n", {}, "row 2.*'5%'"),
        ("t,x\n1,2\n2,#DIV/0!\n", {}, "row 3.*#DIV/0!"),
        ("t,x\n1,2\n####,3\n", {}, "row 3.*####"),
        ("1,2\nt,x\n3,4\n", {}, "row 2"),
        (timed(1, ""), {}, "row 3 has values but no time"),
        (timed("187l", 1872), {}, "row 2 .*'187l'"),
        (timed(1871, "late"), {}, "row 3 .*'late'"),
        (timed(1871, "1872-01-01"), {}, "row 2.*row 3"),
        (timed("2023-02-28", "2023-02-29"), {}, "row 3 .*'2023-02-29'"),
        (timed("01/02/2024"), {}, "row 2 .*--date-order dmy.*--date-order mdy"),
        (timed("13/02/2024", "02/14/2024"), {}, "row 3 .*row 2"),
        (timed("13/02/2024"), {"date_order": "mdy"}, "row 2 .*--date-order mdy"),
        (timed("1/1/68", "1/1/69"), {"date_order": "dmy"}, "row 3 .*four digits"),
        (timed("Jan-24"), {}, "day or a year"),
        (timed("2024.01", "2024.02"), {}, "--date-order ymd.*--decimal"),
        (timed("2024-01-01 10:00Z", "2024-01-01 11:00"), {}, "row 3 .*has a time zone"),
        (timed("2024-01-01 10:00 CST"), {}, "row 2"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, content, options, message):
    with pytest.raises(InputError, match=f"data.csv: .*{message}"):
        read(content, **options)


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(InputError, match="directory"):
        read_table(tmp_path)
    with pytest.raises(InputError, match=r"absent\.csv: it cannot be read"):
        read_table(tmp_path / "absent.csv")


def test_a_workbook(tmp_path):
    rows = [["The Nile"], [], ["year", "débit"], [1871, "1120,5"], ["1872", "#N/A"], [1873, -963]]
    table = read_table(workbook(tmp_path / "a.xlsx", About=[["From a gauge"]], Flow=rows))
    assert_clean(table)
    assert table.rows == (4, 5, 6)
    assert noted(table, "'Flow'")


def test_several_sheets(tmp_path):
    dated = [["t", "x"], [date(2024, 2, 1), 1], [datetime(2024, 2, 1, 6), 2]]
    path = workbook(tmp_path / "a.xlsx", One=[["t", "x"], [1, 2]], Two=dated)
    with pytest.raises(InputError, match=r"One.*Two.*--sheet"):
        read_table(path)
    assert read_table(path, sheet="two").frame.index[1] == pd.Timestamp("2024-02-01 06:00")


def test_a_formula_needs_its_result(tmp_path):
    path = workbook(tmp_path / "a.xlsx", One=[["t", "x"], [1, 2], [2, "=B2+1"]])
    with pytest.raises(InputError, match=r"row 3.*formula with no saved result"):
        read_table(path)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</f>", b"</f><v>3</v>"))
    assert read_table(tmp_path / "b.xlsx").frame["x"].tolist() == [2, 3]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.arange(30) / 7),
        pd.Index(np.arange(30.0)),
        pd.date_range("1899-12-20", periods=30, unit="us"),
        pd.date_range("2024-01-01", periods=30, freq="61min", unit="us"),
        pd.date_range("2024-01-01", periods=30, freq="1001us", unit="us", tz="UTC"),
    ],
)
def test_what_is_written_reads_back_exactly(tmp_path, suffix, index):
    values = np.random.default_rng(2).normal(size=(30, 2)) * [1, 1e-30]
    values[3, 1] = np.nan
    frame = pd.DataFrame(values, index=index.rename("t"), columns=["é, mean", "sd"])
    path = tmp_path / f"out{suffix}"
    write_table(frame, path)
    pd.testing.assert_frame_equal(read_table(path).frame, frame, check_exact=True, check_freq=False)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
def test_names_never_become_formulas(tmp_path, suffix):
    names = ["=1+1", "+a", "-a", "@a", "\ta", "\ra", " =a"]
    path = tmp_path / f"out{suffix}"
    write_table(pd.DataFrame(-1.5, pd.Index([1.0], name="=t"), names), path)
    if suffix == ".xlsx":
        assert {cell.data_type for cell in openpyxl.load_workbook(path).active[1]} == {"s"}
        return
    with path.open(newline="") as file:
        header, row = csv.reader(file, delimiter="," if suffix == ".csv" else "\t")
    assert header == [f"'{name}" for name in ("=t", *names)]
    assert row[1] == "-1.5"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(UnicodeEncodeError):
        write_table(pd.DataFrame([[1.0]], columns=pd.Index(["\ud800"], dtype=object)), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(("name", "message"), [("a.xls", "must end in"), ("no/a.csv", "written")])
def test_paths_that_cannot_be_written(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        write_table(pd.DataFrame({"x": [1.0]}), tmp_path / name)
