"""Results in files, in xarray and in plots."""

import json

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
    assert python(script).split() == [str(result.value), str(len(result.samples)), "2", "False"]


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
    ],
)
def test_labels_come_back(index, path):
    data = pd.DataFrame(np.zeros((3, 2)), index)
    options = {"observe": tdmc.Gaussian(1), "time_unit": "day", "quantiles": [0.1], "rng": 0}
    result = tdmc.assimilate(tdmc.SDE(0, 1, dt=0.5), [0, 0], data, **options)
    result.save(path)
    pd.testing.assert_frame_equal(
        tdmc.load(path).quantiles[0.1], result.quantiles[0.1], check_freq=False
    )
    assert xarray.load_dataset(path)["mean"].dims == ("time", "component_0")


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
        file.attrs["tdmc_format"] = 3
    with pytest.raises(tdmc.FileError, match=r"format 3.*Upgrade"):
        tdmc.load(path)
    with pytest.raises(tdmc.FileError, match="Cannot read"):
        tdmc.load(path.with_name("missing.nc"))
    with pytest.raises(tdmc.FileError, match="not finished"):
        tdmc.load(STORED / "format-1" / "families-checkpoint.nc")


@pytest.mark.parametrize(
    "name", ["families", "controlled", "probability", "assimilate", "ground_state"]
)
def test_a_result_of_format_1_opens_whole(name):
    """These files must never be written anew: they stand for those that users hold."""
    file = STORED / "format-1" / f"{name}.nc"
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
