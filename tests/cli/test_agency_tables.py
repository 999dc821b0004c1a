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
