"""Times that span more than nanoseconds can hold are read exactly, or refused."""

import numpy as np
import pandas as pd
import pytest

import tdmc

CENTURY = 36_525
MODEL = tdmc.SDE(0, 1e-3, dt=CENTURY)
OPTIONS = {"observe": tdmc.Gaussian(1), "time_unit": "day", "walkers": 200, "rng": 0}


def centuries(counts, unit):
    days = (np.array(counts) * CENTURY).astype("timedelta64[D]")
    return pd.TimedeltaIndex(days.astype(f"timedelta64[{unit}]"))


@pytest.mark.parametrize(
    ("counts", "unit"),
    [([0, 1, 5], "s"), ([0, 1, 5], "us"), ([-2, 1, 2], "ns"), ([-200, -199, -195], "s")],
)
def test_centuries_are_read_saved_and_restored(counts, unit, tmp_path):
    index = centuries(counts, unit)
    days = CENTURY * (np.array(counts) - counts[0])
    values = [0.1, 0.3, 0.2]
    found = tdmc.assimilate(MODEL, 0.0, observations=pd.Series(values, index), **OPTIONS)
    plain = tdmc.assimilate(MODEL, 0.0, observations=values, times=days, **OPTIONS)
    assert found.log_likelihood == plain.log_likelihood

    found.save(tmp_path / "result.nc")
    pd.testing.assert_index_equal(tdmc.load(tmp_path / "result.nc").mean.index, index)
    np.testing.assert_array_equal(found.to_xarray().time, index)

    for time, value, day in zip(index, values, days, strict=True):
        online = tdmc.Filter(MODEL, 0.0, checkpoint=tmp_path / "filter.nc", **OPTIONS)
        assert online.update(time, value).time == day


def test_numpys_years():
    online = tdmc.Filter(MODEL, 0.0, t0=np.timedelta64(0, "Y"), **OPTIONS)
    assert online.update(np.timedelta64(400, "Y"), 0.0).time == 146_097


def test_dates_in_nanoseconds_that_span_five_centuries():
    dates = pd.DatetimeIndex(["1700-01-01", "2200-01-01"]).as_unit("ns")
    found = tdmc.assimilate(MODEL, 0.0, observations=pd.Series(0.0, dates), **OPTIONS)
    assert found.filter.time == dates[1].toordinal() - dates[0].toordinal()


@pytest.mark.parametrize(
    "index",
    [
        centuries([0, 10_000], "s"),
        centuries([-2000, 2000], "s"),
        centuries([-2, 2], "ns") + pd.Timedelta(1, "ns"),
    ],
)
def test_what_pandas_cannot_count_is_refused(index):
    with pytest.raises(tdmc.InputError, match=r"reach too far.*Give them as numbers"):
        tdmc.assimilate(MODEL, 0.0, observations=pd.Series(0.0, index), **OPTIONS)
