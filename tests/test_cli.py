import pytest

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
