"""A quick job of each kind, saved, loaded and plotted. `.ci/run` runs it on the lowest versions."""

import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import steps
import xarray
from harness import ROOT, STORED, assert_estimates
from jobs import JOBS, bits
from scipy import stats

import tdmc
from tdmc._cli.main import main


def on_numba(x, rng):
    return x + rng.wald(1.0, 2.0)


with tempfile.TemporaryDirectory() as folder:
    os.environ["TDMC_CACHE"], path = folder, Path(folder, "result.nc")
    for name, job in JOBS.items():
        result = job(checkpoint=Path(folder, name))
        result.save(path)
        assert bits(tdmc.load(path)) == bits(result), name
        xarray.testing.assert_identical(xarray.load_dataset(path), result.to_xarray())
        assert main(["show", str(path), "--plot", str(path.with_suffix(".png"))]) == 0
    assert tdmc.load(STORED / "format-1" / "probability.nc").value > 0

    options = {"horizon": 1, "rng": 0}
    found = tdmc.expectation(tdmc.Markov(on_numba), 0.0, np.abs, **options)
    assert found.compilation["step"].startswith("Numba")
    assert_estimates(found, 1, precision=0.01)
    found = tdmc.expectation(tdmc.Markov(steps.one_unit_of_reactions), [40], np.sum, **options)
    assert_estimates(found, 40, precision=0.01)
    found = tdmc.expectation(tdmc.SDE(0, 1, dt=1), 0, stats.norm.cdf, **options)
    assert_estimates(found, 0.5, precision=0.01)

    early = pd.Series([1.0, 2.0], np.array(["1659-01-01", "1659-01-02"], "datetime64[us]"))
    tdmc.assimilate(tdmc.SDE(0, 1, dt=1), 0, early, observe=tdmc.Gaussian(1)).save(path)
    assert tdmc.load(path).to_xarray()["time"].dt.year[0] == 1659

    model, table = ROOT / "examples" / "nile_model.py", ROOT / "examples" / "nile.csv"
    for output in Path(folder, "first.xlsx"), Path(folder, "second.csv"):
        flags = ["--columns", "volume", "--output", str(output)]
        assert main(["filter", str(model), str(table), *flags]) == 0
        table = output
