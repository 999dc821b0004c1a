import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from harness import ROOT, STORED

from tdmc._cli.main import main


def is_png(path):
    return path.read_bytes().startswith(b"\x89PNG")


def test_cluster_demo(tmp_path, capsys):
    picture = tmp_path / "cluster.png"
    assert (
        main(["demo", "cluster", "--gamma", "0.4", "--walkers", "500", "--plot", str(picture)]) == 0
    )
    printed = capsys.readouterr()
    assert "(8.26 +- 0.03)e-03" in printed.out
    assert "100%" in printed.err
    assert is_png(picture)


@pytest.mark.slow
def test_fan_demo(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "fan", "--walkers", "2000"]) == 0
    assert "2^-12" in capsys.readouterr().out
    assert is_png(tmp_path / "fan.png")


def test_an_error_is_a_message_and_not_a_traceback(capsys):
    assert main(["demo", "cluster", "--walkers", "0"]) == 1
    assert "tdmc: walkers must be" in capsys.readouterr().err


@pytest.mark.parametrize(
    "option", [["--gamma", "0.3"], ["--plot", "missing/a.png"], ["--plot", "a"]]
)
def test_a_bad_option_is_refused_before_the_run(option, capsys):
    with pytest.raises(SystemExit):
        main(["demo", "cluster", *option])
    assert option[0] in capsys.readouterr().err


@pytest.mark.parametrize(
    ("demo", "walkers", "text"), [("lorenz", 10, "default"), ("water", 200, "D2O")]
)
@pytest.mark.slow
def test_other_demos(demo, walkers, text, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", demo, "--walkers", str(walkers)]) == 0
    assert text in capsys.readouterr().out
    assert is_png(tmp_path / f"{demo}.png")


EXAMPLES = ROOT / "examples"
MODEL, CLEAN = str(EXAMPLES / "nile_model.py"), (EXAMPLES / "nile.csv").read_text()


def filtered(folder, text, *options, encoding="utf-8"):
    (folder / "data.csv").write_text(text, encoding)
    output = folder / "out.csv"
    status = main(["filter", MODEL, str(folder / "data.csv"), "--output", str(output), *options])
    return pd.read_csv(output, index_col=0) if status == 0 else None


def test_filter_reads_a_messy_file_as_it_does_a_clean_one(tmp_path):
    clean = filtered(tmp_path, CLEAN, "--lag", "5")
    assert clean["log-likelihood"].sum() == pytest.approx(-639.3, abs=0.5)
    assert is_png(tmp_path / "out.png")
    rows = [f" {line.replace(',', ' ; ')},0" for line in reversed(CLEAN.split()[1:])]
    text = "\r\n".join(["Débit du Nil", "", "Year;=Volume", *rows, ""])
    messy = filtered(tmp_path, text, "--lag", "5", encoding="utf-16")
    np.testing.assert_array_equal(messy, clean)
    assert messy.columns[0] == "'=Volume"


def test_filter_takes_dates_and_names_the_row_in_the_file(tmp_path, capsys):
    assert filtered(tmp_path, "Flow\n\ndate,flow\n2020-01-01,1000\n2020-01-02,1e200\n") is None
    assert "At time 2020-01-02 (row 5 of" in capsys.readouterr().err


def test_filter_never_overwrites_its_input(tmp_path, capsys):
    (tmp_path / "out.csv").symlink_to(tmp_path / "data.csv")
    assert filtered(tmp_path, CLEAN) is None
    assert "overwrite" in capsys.readouterr().err
    assert (tmp_path / "data.csv").read_text() == CLEAN


def test_filter_with_a_column_of_inputs(tmp_path):
    model, data, output = (tmp_path / name for name in ("model.py", "data.tsv", "out.xlsx"))
    model.write_text(
        "import tdmc\n"
        "dynamics = tdmc.SDE(lambda x, inputs: inputs, 0, dt=0.5)\n"
        "start, t0, observe = 0, 0, tdmc.Gaussian(1)\n"
    )
    data.write_text("time\tdose\tlevel\n1\t2\t2.5\n3\t-1\tNA\n")
    assert main(["filter", str(model), str(data), "--inputs", "Dose", "--output", str(output)]) == 0
    assert pd.read_excel(output)["x mean"].tolist() == [2, 0]


def test_a_reader_that_stops_early_gets_no_complaint():
    file = min(STORED.rglob("*.nc"))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-m", "tdmc", "show", file], **pipes) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 1
