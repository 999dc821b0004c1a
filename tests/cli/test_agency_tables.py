"""Invented data in the layouts of health and climate agencies."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from tdmc._cli.main import main
from tdmc._cli.tables.reading import read_table
from tdmc._errors import InputError


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data.txt").write_text(content)
        return read_table(tmp_path / "data.txt", **options)

    return read


def series(name, *times):
    return f"{name},cases\n" + "".join(f"{time},{k}\n" for k, time in enumerate(times))


def gaps(table, unit="D"):
    return (np.diff(table.frame.index) / np.timedelta64(1, unit)).tolist()


@pytest.mark.parametrize(
    ("name", "spelling", "first"),
    [
        ("year_week", "{}-{:02}", "2020-12-21"),
        ("YearWeekISO", "{}-W{:02}", "2020-12-21"),
        ("period", "{}W{:02}", "2020-12-21"),
        ("period", "{}-W{:02}-3", "2020-12-23"),
        ("period", "{} week {}", "2020-12-21"),
        ("Woche", "KW {1} {0}", "2020-12-21"),
        ("week", "{1}/{0}", "2020-12-21"),
        ("week", "{}{:02}", "2020-12-21"),
        ("week", "{}.{:02}", "2020-12-21"),
        ("epiweek", "{}{:02}", "2020-12-20"),
        ("MMWR week", "{}_{}", "2020-12-20"),
        ("period", "{}EW{:02}", "2020-12-20"),
        ("YEAR,WEEK", "{},{}", "2020-12-21"),
        ("week,year", "{1},{0}", "2020-12-21"),
        ("mmwr_year,mmwr_week", "{},{}", "2020-12-20"),
    ],
)
def test_weeks_through_a_week_53(read, name, spelling, first):
    weeks = (2020, 52), (2020, 53), (2021, 1), (2021, 2)
    table = read(series(name, *(spelling.format(*week) for week in weeks)))
    assert (table.frame.index[0], gaps(table)) == (pd.Timestamp(first), [7, 7, 7])
    assert list(table.frame) == ["cases"]
    assert any("weeks, from" in note for note in table.notes)


def test_iso_weeks_are_the_calendars(read):
    mondays = pd.date_range("1990-01-01", "2040-01-01", freq="W-MON")
    assert read(series("t", *mondays.strftime("%G-W%V"))).frame.index.equals(mondays)


def test_the_two_systems_are_told_apart_or_asked_for(read):
    """2014 has 53 epidemiological weeks, and 2015 has 53 ISO weeks."""
    assert read(series("week", 201453, 201501)).frame.index[1].date() == date(2015, 1, 4)
    assert read(series("week", 201553, 201601)).frame.index[1].date() == date(2016, 1, 4)
    across = series("week", 201452, 201501)
    assert (gaps(read(across, weeks="iso")), gaps(read(across, weeks="epi"))) == ([7], [14])
    with pytest.raises(InputError, match=r"row 3.*--weeks iso or --weeks epi"):
        read(across)


def test_months_or_weeks(read):
    assert gaps(read(series("year_week", "2020-01", "2020-02"))) == [7]
    assert gaps(read(series("t", "2020-01", "2020-02"), weeks="iso")) == [7]
    table = read(series("t", "2020-01", "2020-02"))
    assert gaps(table) == [31]
    assert "as months. --weeks" in table.notes[0]
    assert read(series("week", 1, 2)).frame.index.tolist() == [1, 2]
    assert gaps(read(series("week_ending", "2020-01-04", "2020-01-11"))) == [7]
    assert read(series("t", "2001.50", "2002.50")).frame.index.tolist() == [2001.5, 2002.5]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (series("t", 202052, 202053, 202101), {}, "may be a week.*--weeks.*--decimal"),
        (series("t", "2020-52", "2021-01"), {}, "row 2.*--weeks"),
        (series("week", "2021-W52", "2021-W53"), {}, "row 3.*none of the ISO weeks"),
        (series("epiweek", 202052, 202054), {}, "row 3"),
        (series("year,week", "2020,1", "2020,"), {}, "row 3"),
        (series("year,month,day", "2021,2,28", "2021,2,29"), {}, "row 3"),
        (series("year,doy", "2021,365", "2021,366"), {}, "row 3"),
        (series("a,b", "2021-01-01,1"), {"time": "a,b,cases,a"}, "ever finer"),
        ("t,x\n1,2\n2,MM\n", {}, "row 3.*'MM'.*--missing"),
        ("t,x\n1,2\n", {"missing": ["y=2"]}, "no column 'y'"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("names", "parts", "expected"),
    [
        ("year,month", "2020,3", "2020-03-01"),
        ("Year,Month,Day", "2020,Mar,5", "2020-03-05"),
        ("month,day,year", "3,5,2020", "2020-03-05"),
        ("YY,MM,DD,hh", "98,3,5,6", "1998-03-05 06:00"),
        ("year,month,day,time", "2020,3,5,06:30", "2020-03-05 06:30"),
        ("year,month,day,hour,minute,second", "2020,3,5,6,7,8", "2020-03-05 06:07:08"),
        ("YEAR,DOY", "2020,65", "2020-03-05"),
        ("year,quarter", "2020,Q3", "2020-07-01"),
        ("date,hour", "2020-03-04,24", "2020-03-05"),
    ],
)
def test_a_time_split_over_columns(read, names, parts, expected):
    table = read(series(names, parts, parts))
    assert (table.frame.index[0], list(table.frame)) == (pd.Timestamp(expected), ["cases"])


def test_columns_that_only_look_like_parts_of_the_time(read):
    assert list(read("year,day,warmth\n2001,95,3\n2002,101,2\n").frame) == ["day", "warmth"]
    assert list(read("year,mm\n2001,612\n2002,580\n").frame) == ["mm"]
    assert list(read("year,mm,sun\n2001,612,1\n2002,580,2\n").frame) == ["mm", "sun"]


BUOY = """\
#YY  MM DD hh mm WIND WATER
#yr  mo dy hr mn m/s  degC
2020 01 01 00 00 3.0 10.1
2020 01 01 01 00 MM 10.2
2020 01 01 02 00 3.4 10.4
"""
LEVELS = """\
#  A level of  -99.99 means none taken;  -1 means an unknown count
#
#            time in      level    filled in    smooth    count
#             years                            (yearly mean)
2001   1    2001.042      370.10      370.10      -1.00     -1
2001   2    2001.125      -99.99      371.20      370.20     -1
2001   3    2001.208      372.30      372.30      370.40     4
"""


def test_a_commented_header_above_its_units(read):
    table = read(BUOY, missing=["MM"])
    assert gaps(table, "h") == [1, 1]
    np.testing.assert_array_equal(table.frame["WIND"], [3, np.nan, 3.4])
    assert list(table.frame) == ["WIND", "WATER"]


def test_numbers_in_comments_and_codes_for_missing(read):
    assert any("--missing -99.99" in note for note in read(LEVELS).notes)
    table = read(LEVELS, time="column 1,column 2", missing=["-99.990", "column 7=-1"])
    assert gaps(table) == [31, 28]
    assert table.frame.isna().sum().tolist() == [0, 1, 0, 0, 2]
    assert np.isnan(read("year,anomaly\n2001,0.5\n2002,***\n").frame["anomaly"][2002])


@pytest.mark.parametrize("mark", "#%!")
def test_a_comment_is_the_header_only_if_it_lines_up(read, mark):
    data = " 2001.25     370.10    30\n 2001.75     371.20    27\n"
    assert list(read(f"{mark}            of count  mean\n{data}").frame) == ["column 2", "column 3"]
    for header in " t level count", " time        level count":
        assert list(read(f"{mark} Readings\n{mark}{header}\n{data}").frame) == ["level", "count"]


def test_the_command_takes_a_negative_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = "import tdmc\ndynamics, start, observe = tdmc.SDE(0, 1, dt=1), 0, tdmc.Gaussian(1)"
    (tmp_path / "model.py").write_text(model)
    (tmp_path / "flu.csv").write_text("epiweek,cases\n202052,0\n202053,-99.99\n202101,1\n")
    assert main(["filter", "model.py", "flu.csv", "--missing", "-99.99", "--seed", "0"]) == 0
    found = pd.read_csv("flu-filtered.csv")
    assert found["cases"].isna().tolist() == [False, True, False]
    assert found["x std"][1] == pytest.approx(1, abs=0.04)


STAMPED = """\
STATION;STAMP;TEMP;eor
   9001;2021013122;   1.5;eor
   9001;2021013123;   1.2;eor
   9001;2021020100;   0.9;eor
   9001;2021020101;   0.7;eor
"""
DAY_AND_HOUR = """\
# STN,YYYYMMDD,   HH,    T
#
  901,20210131,   22,   15
  901,20210131,   23,   12
  901,20210131,   24,    9
  901,20210201,    1,    7
"""
FLAGGED = """\
Sometown
   yyyy  mm   tmax    rain
              degC      mm
   2020  10   14.3   120.4
   2020  11   11.6*   66.0
   2020  12    7.9    ---
   2021   1    6.2    95.5  Provisional
"""
RETURNS = """\
Monthly returns

,market,bills
201911,  1.10, 0.1
201912, -0.40, 0.1
202001,  2.00, 0.1
"""


def noted(table, text):
    return any(text in note for note in table.notes)


@pytest.mark.parametrize(
    ("content", "time", "values"),
    [
        (STAMPED, "STAMP", {"TEMP": [1.5, 1.2, 0.9, 0.7]}),
        (DAY_AND_HOUR, "YYYYMMDD", {"T": [15, 12, 9, 7]}),
    ],
)
def test_hours_after_a_stations_number(read, content, time, values):
    table = read(content)
    assert (table.frame.index[0], gaps(table, "h")) == (pd.Timestamp("2021-01-31 22:00"), [1] * 3)
    assert table.frame.to_dict("list") == values
    assert noted(table, f"Took {time!r} as the time")
    assert noted(table, "never changes")


@pytest.mark.parametrize(
    ("name", "spelling", "step", "order"),
    [
        ("when", "%Y%m%d%H", "h", None),
        ("when", "%Y%m%d%H%M", "10min", None),
        ("when", "%Y%m%d%H%M%S", "30s", None),
        ("when", "%Y%m%d%H:%M", "10min", None),
        ("when", "%Y%m%d:%H%M", "10min", None),
        ("when", "%Y%m%d_%H%M", "10min", None),
        ("when", "%Y%m%dT%H", "h", None),
        ("day,hhmm", "%Y%m%d,%H%M", "10min", None),
        ("year,doy,HRMN", "%Y,%j,%H%M", "10min", None),
        ("year,month,day", "%Y,%m,%d", "D", None),
        ("date,time", "%Y-%m-%d,%H:%M", "h", None),
        ("YYYYMM", "%Y%m", "MS", None),
        ("date", "%y%m%d", "D", "ymd"),
        ("date", "%y%m%d%H", "h", "ymd"),
        ("date", "%Y%j", "D", "ymd"),
        ("date", "%d%m%Y", "D", "dmy"),
        ("date", "%m%d%Y", "D", "mdy"),
        ("date", "%d%m%y", "D", "dmy"),
    ],
)
@pytest.mark.parametrize("station", ["", "77,", "Kew,"])
def test_packed_times_through_a_new_year(read, name, spelling, step, order, station):
    times = pd.date_range(end="2021-01-01", periods=3, freq=step).shift(1)
    spelt = [station + text.lstrip("0") for text in times.strftime(spelling)]
    table = read(series("site," + name if station else name, *spelt), date_order=order)
    assert table.frame.index.tolist() == times.tolist()
    assert list(table.frame) == ["cases"]


@pytest.mark.parametrize(
    "times",
    [(210131, 210201), (31012021, 1022021), (2020366, 2021001), (21013123, 21020100), (15241231,)],
)
def test_numbers_that_spell_dates_never_pass_without_a_word(read, times):
    table = read(series("t", *times))
    assert sorted(times) == table.frame.index.tolist()
    assert noted(table, "may be a date")
    with pytest.raises(InputError, match=r"may be a date.*--date-order"):
        read(series("date", *times))
    values = "t,end\n" + "".join(f"{k},{time}\n" for k, time in enumerate(times))
    assert noted(read(values), "'end' as numbers, though they all spell dates")


def test_numbers_that_spell_no_dates_need_no_note(read):
    assert read(series("t", 1612130400, 1612134000, 1612137600)).notes == ()
    assert read(series("t", 100000, 200000, 300000)).notes == ()


def test_one_bad_stamp_does_not_turn_the_rest_into_numbers(read):
    with pytest.raises(InputError, match="that in row 4 is not"):
        read(series("t", 2021013122, 2021013123, 2021013125))


@pytest.mark.parametrize(
    ("content", "time"),
    [
        ("flow,year\n5,1871\n4,1872\n", "year"),
        (",year,flow\n0,1871,5\n1,1872,4\n", "year"),
        ("flow,when\n5,2024-01-05\n4,2024-01-06\n", "when"),
        ("site,time (s),flow\nA,0.5,5\nA,1.5,4\n", "time (s)"),
    ],
)
def test_the_one_column_that_looks_like_the_time(read, content, time):
    table = read(content)
    assert (table.frame.index.name, table.frame.to_dict("list")) == (time, {"flow": [5, 4]})
    assert noted(table, f"Took {time!r} as the time")


def test_a_capital_t_is_the_time_only_if_nothing_else_is(read):
    assert read("T,x\n1,1871\n2,1872\n").frame.index.name == "T"
    assert read("t,year\n1,1871\n2,1872\n").frame.index.name == "t"
    table = read("T,HH,YYYYMMDD,STN\n15,22,20210131,901\n12,23,20210131,901\n")
    assert (gaps(table, "h"), list(table.frame)) == ([1], ["T"])


@pytest.mark.parametrize("spelling", ["{}.0", "{:,}", "{:.9E}"])
def test_stamps_that_a_spreadsheet_has_formatted_and_summed(read, spelling):
    def table(*stamps):
        rows = "".join(f"7;{spelling.format(stamp)};1.5\n" for stamp in stamps)
        return read(f"site;yymm;x\n{rows}Total;;3\n")

    assert gaps(table(2021013123, 2021020100), "h") == [1]
    assert gaps(table(202012, 202101)) == [31]


@pytest.mark.parametrize("flag", ["*", "**", "#", "\u2020", "(p)", "[E]"])
def test_flags_and_remarks(read, flag):
    table = read(FLAGGED.replace("*", flag))
    assert gaps(table) == [31, 30, 31]
    assert table.frame["tmax"].tolist() == [14.3, 11.6, 7.9, 6.2]
    np.testing.assert_array_equal(table.frame["rain"], [120.4, 66, np.nan, 95.5])
    assert noted(table, f"row 5 without flags, such as that of '11.6{flag}'")
    assert read(f"year;x\n2020;1,5\n2021{flag};-2,5 {flag}\n").frame["x"][2021] == -2.5


@pytest.mark.parametrize("row", ["2021 1 6.2 Provisional", "2021 1 6.2 Not final", "2021 1 6 k 9"])
def test_a_remark_does_not_hide_a_missing_cell(read, row):
    with pytest.raises(InputError, match="row 8"):
        read(f"{FLAGGED}{row}\n")


@pytest.mark.parametrize(
    "second",
    [
        "\n Yearly returns \n,market,bills\n  2019, 21.10, 1.2\n",
        "\nEqual weights\n,market,bills\n201911,1,2\n201912,3,4\n\nCopyright\n",
        "\nyear,firms\n2019,310\n",
    ],
)
def test_a_second_table_is_left_out(read, second):
    table = read(RETURNS + second)
    assert (gaps(table), table.frame["market"].tolist()) == ([30, 31], [1.1, -0.4, 2])
    assert noted(table, "as another table")


def test_a_table_that_goes_on_is_not_cut_short(read):
    assert len(read(RETURNS + "\n,market,bills\n202002,1,2\n").frame) == 4
    with pytest.raises(InputError, match="row 8"):
        read(RETURNS + "\nPage two\n,market,bills\n202002,1,2\n")


@pytest.mark.parametrize(
    "content",
    [
        "Region,Country,Lat,Long,1/29/20,1/30/20,1/31/20\n"
        ",Aland,15.0,101.0,0,2,3\nNorth,Bland,36.0,138.0,1,1,4\n",
        "Updated,2024-06-28\n\nCountry,Code,1960,1961,1962\nAland,ALA,,5.5,6.5\n",
        "id,2020-01,2020-02,2020-03\n1,5,6,7\n2,8,9,10\n",
        "date,2020-01-01,2020-01-02,2020-01-03\ncases,5,6,7\n",
        "geo\t2020-W01\t2020-W02\t2020-W03\nAT\t5\t6\t7\n",
    ],
)
def test_dates_that_run_across_are_refused_as_such(read, content):
    with pytest.raises(InputError, match=r"dates run across row \d.*Transpose"):
        read(content)


def test_series_that_are_named_after_years(read):
    assert list(read("day,2019,2020,2021\n1,5,6,7\n").frame) == ["2019", "2020", "2021"]
    assert list(read("age,2019,2020,2021\n1,5,6,7\n", time="age").frame) == ["2019", "2020", "2021"]
