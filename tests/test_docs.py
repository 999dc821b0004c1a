"""The code in the README, the manual and the examples runs, and links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest
from harness import assert_estimates, python

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXACT = {
    "double_well": {"chance": 8.2916868e-12, "wait": 1.2288677e6},
    "tandem_queue": {"overflow": 2.63426e-18},
    "self_avoiding_walks": {"count": 897_697_164},
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_page(page, tmp_path):
    text = page.read_text()
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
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
