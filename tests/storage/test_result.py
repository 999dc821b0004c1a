"""Results in files, in xarray and in plots."""

import json
from datetime import date, timedelta, timezone

import h5py
import jobs
import numpy as np
import pandas as pd
import pytest
import xarray
from harness import STORED, python
from jobs import JOBS, bits

import tdmc
from tdmc._cli.main import main
from tdmc._storage import labels


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.nc"


@pytest.mark.parametrize("name", JOBS)
def test_a_result_comes_back_whole(name, path, capsys):
    result = JOBS[name]()
    result.save(path)
    loaded = tdmc.load(path)
    assert (type(loaded), bits(loaded), repr(loaded)) == (type(result), bits(result), repr(result))
    assert loaded.settings == json.loads(json.dumps(result.settings))
    assert loaded.settings["seed"] == 0
    assert len(repr(result).splitlines()) <= 2
    xarray.testing.assert_identical(xarray.load_dataset(path), result.to_xarray())
    assert main(["show", str(path), "--plot", str(path.with_suffix(".png"))]) == 0
    assert repr(result) in capsys.readouterr().out
    assert path.with_suffix(".png").stat().st_size > 5000


def test_xarray_opens_a_result_without_this_package(path):
    result = jobs.probability()
    result.save(path)
    script = f"""
        import sys, xarray
        data = xarray.load_dataset({str(path)!r})
        print(float(data["value"]), data.sizes["family"], data.attrs["tdmc_format"])
        print("tdmc" in sys.modules)
    """
    assert python(script).split() == [str(result.value), str(len(result.samples)), "3", "False"]


def test_a_loaded_importance_needs_only_its_coordinate(path):
    result = jobs.probability()
    result.save(path)
    importance = tdmc.load(path).importance
    with pytest.raises(tdmc.InputError, match="coordinate"):
        importance(0.2)
    importance.coordinate = lambda x: x
    assert importance(0.2, 1.0) == result.importance(0.2, 1.0)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([1, 2, 4], name="year"),
        pd.date_range("2024-03-30", periods=3, tz="Europe/Paris", name="day"),
        pd.period_range("2024-01-01", periods=3, freq="D"),
        pd.to_timedelta([0, 1, 2], "D"),
        pd.Index(["2024-01-01", "2024-01-02", "2024-01-05"]),
        pd.Index([date(2024, 1, day) for day in (1, 2, 5)]),
        pd.date_range("2024-03-30", periods=3, tz="dateutil/Europe/Paris"),
        pd.date_range("2024-03-30", periods=3, tz="+05:30"),
        pd.date_range("2024-03-30", periods=3, tz="-03:30"),
        pd.date_range("2024-03-30", periods=3, tz="UTC"),
        pd.date_range("2024-03-30", periods=3, tz=timezone(timedelta(hours=1), "CET")),
        pd.MultiIndex.from_product([["a"], pd.date_range("2024", periods=3)], names=["site", "t"]),
    ],
)
def test_labels_come_back(index, path):
    data = pd.DataFrame(np.zeros((3, 2)), index)
    options = {"observe": tdmc.Gaussian(1), "time_unit": "day", "quantiles": [0.1], "rng": 0}
    result = tdmc.assimilate(tdmc.SDE(0, 1, dt=0.5), [0, 0], data, **options)
    result.save(path)
    found, expected = tdmc.load(path).quantiles[0.1], result.quantiles[0.1]
    pd.testing.assert_frame_equal(found, expected, check_freq=False, check_index_type=False)
    assert list(map(str, found.index)) == list(map(str, index))
    xarray.testing.assert_identical(xarray.load_dataset(path), result.to_xarray())
    assert xarray.load_dataset(path)["mean"].dims == ("time", "component_0")


@pytest.mark.parametrize("times", [["1659-01-01", "1659-01-02"], ["2300-01-01", "2300-01-02"]])
def test_dates_beyond_nanoseconds(times, path):
    data = pd.Series([1.0, 2.0], np.array(times, "datetime64[us]"))
    tdmc.assimilate(tdmc.SDE(0, 1, dt=1), 0, data, observe=tdmc.Gaussian(1)).save(path)
    assert tdmc.load(path).mean.index.equals(data.index)
    assert tdmc.load(path).to_xarray().indexes["time"].equals(data.index)
    with pytest.warns(xarray.SerializationWarning):
        assert str(xarray.load_dataset(path)["time"].values[0]).startswith(times[0])


@pytest.mark.parametrize(
    ("zone", "hour"),
    [
        ("tzfile('/usr/share/zoneinfo/Europe/Paris')", 1),
        ("UTC+05:30", 5),
        ("tzoffset(None, -7200)", 22),
        ("pytz.FixedOffset(180)", 3),
        ("tzutc()", 0),
    ],
)
def test_the_time_zones_of_format_1(zone, hour):
    note = {"name": None, "dtype": "datetime64[s]", "zone": zone}
    assert labels.rebuild(note, np.zeros(1, np.int64)).hour[0] == hour


@pytest.mark.parametrize("kind", ["result", "checkpoint"])
def test_any_damage_gives_the_saved_numbers_or_an_error(kind, path):
    result = jobs.families(0.01, checkpoint=path if kind == "checkpoint" else None)
    if kind == "result":
        result.save(path)
    whole, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(150):
        path.write_bytes(jobs.damaged(whole, rng))
        try:
            assert bits(tdmc.load(path)) == bits(result)
        except tdmc.FileError:
            refused += 1
    assert refused > 100


def test_a_file_of_format_1_that_would_hang_hdf5_is_refused(path):
    content = bytearray((STORED / "format-1" / "families.nc").read_bytes())
    heap = content.index(b"GCOL")
    content[heap + 16 : heap + 528] = bytes(512)
    path.write_bytes(content)
    with pytest.raises(tdmc.FileError, match="damaged"):
        tdmc.load(path)


def test_a_truncated_damaged_or_newer_file_gets_a_clear_error(path):
    result = jobs.families()
    result.save(path)
    whole = path.read_bytes()
    inside = whole.index(result.samples[:4, :1].tobytes()[:8])
    for damaged in (
        whole[: len(whole) // 2],
        whole[:-1],
        b"",
        whole[:inside] + b"\0" * 8 + whole[inside + 8 :],
    ):
        path.write_bytes(damaged)
        with pytest.raises(tdmc.FileError, match="cut short, damaged"):
            tdmc.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "a") as file:
        file.attrs["tdmc_format"] = 4
    with pytest.raises(tdmc.FileError, match=r"format 4.*Upgrade"):
        tdmc.load(path)
    with pytest.raises(tdmc.FileError, match="Cannot read"):
        tdmc.load(path.with_name("missing.nc"))
    with pytest.raises(tdmc.FileError, match="not finished"):
        tdmc.load(STORED / "format-1" / "families-checkpoint.nc")


@pytest.mark.parametrize(("folder", "name"), [*jobs.STORED_JOBS, ("format-2", "network")])
def test_a_result_of_each_format_opens_whole(folder, name):
    """These files must never be written anew: they stand for those that users hold."""
    file = STORED / folder / f"{name}.nc"
    found, stored = tdmc.load(file).to_xarray(), xarray.load_dataset(file)
    for variable in stored.variables:
        np.testing.assert_array_equal(found[variable], stored[variable])


@pytest.mark.parametrize("name", [*JOBS, "Filter"])
def test_progress_goes_to_standard_error_and_only_if_wanted(name, capsys):
    def online(**options):
        tdmc.Filter(jobs.well(), -1, observe=tdmc.Gaussian(0.4), **options).update(1, -1.0)

    for progress in None, False, True:
        JOBS.get(name, online)(progress=progress)
        printed = capsys.readouterr()
        assert not printed.out
        assert ("%" in printed.err) == bool(progress)


def test_a_spreadsheets_name_is_saved_to_with_a_warning(tmp_path):
    result = next(iter(JOBS.values()))()
    with pytest.warns(UserWarning, match="written as netCDF"):
        result.save(tmp_path / "result.CSV")
    assert bits(tdmc.load(tmp_path / "result.CSV")) == bits(result)
