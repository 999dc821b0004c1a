"""The code in the README, the manual and the examples runs, and links lead somewhere."""

import math
import re
import runpy
from pathlib import Path

import pytest
from harness import assert_agrees, assert_estimates, python

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = ROOT / "docs" / "tutorials"
EXACT = {
    "double_well": {"chance": 8.2916868e-12, "wait": 1.2288677e6},
    "multilevel_splitting": {"chance": 3.59658807e-4},
    "tandem_queue": {"overflow": 2.63426e-18},
    "self_avoiding_walks": {"count": 897_697_164},
}


def test_links():
    for page in *PAGES, *TUTORIALS.glob("*.md"):
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), (page, link)


def tutorial(name, folder):
    names = runpy.run_path(str(ROOT / "docs" / "refresh.py"))["run"](
        TUTORIALS / f"{name}.md", folder
    )[1]
    assert (folder / f"{name}.png").exists()
    return names


@pytest.mark.slow
def test_the_switch_flips_as_the_master_equation_says(tmp_path):
    names = tutorial("switch", tmp_path)
    assert_estimates(names["chance"], names["exact"], precision=0.06)


@pytest.mark.slow
def test_butane_twists_as_fast_steered_as_left_alone(tmp_path):
    names = tutorial("butane", tmp_path)
    steered, waited = names["times"][0], names["waited"]
    error = math.hypot(steered.stderr, waited.stderr)
    assert_agrees(steered.value, error, waited.value, precision=0.06)


@pytest.mark.slow
def test_the_posterior_of_the_influenza_lies_about_its_best_fit(tmp_path):
    names = tutorial("influenza", tmp_path)
    for name, samples in names["drawn"].samples.items():
        assert names["best"].params[name] == pytest.approx(samples.mean(), abs=samples.std())


@pytest.mark.slow
def test_lithium_has_its_exact_energy(tmp_path):
    names = tutorial("lithium", tmp_path)
    # Two of its parameters nearly offset each other, and a long stride in them gives -7.451.
    assert names["best"].energy.value < -7.472
    assert_estimates(names["found"].energy, -7.47806, precision=1e-4)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_page(page, tmp_path):
    text = page.read_text()
    if blocks := re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        setup = f"import os, warnings\nos.chdir({str(tmp_path)!r})\n"
        setup += "warnings.simplefilter('ignore', ResourceWarning)\n"
        assert python(setup + "\n".join(blocks))


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
@pytest.mark.slow
def test_example(example, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out or "observe" in names
    for name, exact in EXACT.get(example.stem, {}).items():
        assert_estimates(names[name], exact, precision=0.06)
    if "EXACT" in names:
        assert_estimates(names["found"].energy, names["EXACT"], precision=0.001)
