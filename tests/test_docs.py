"""The examples in the docstrings and the manual run, and so does the quick start."""

import doctest
import re
import runpy
from pathlib import Path

import pytest
from matplotlib import pyplot

import recsurv

ROOT = Path(__file__).parents[1]
CODE = re.compile(r"```python\n(.*?)```", re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if CODE.search(page.read_text())
]


@pytest.mark.parametrize(
    "name", [n for n in recsurv.__all__ if ">>>" in getattr(recsurv, n).__doc__]
)
def test_docstring_examples(name):
    example = doctest.DocTestParser().get_doctest(
        getattr(recsurv, name).__doc__, dict(vars(recsurv)), name, None, 0
    )
    result = doctest.DocTestRunner().run(example)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_manual_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    exec("\n".join(CODE.findall(page.read_text())), namespace)
    pyplot.close("all")
    assert len(namespace["cohort"]) > 0


def test_the_quick_start(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    result = runpy.run_path(str(ROOT / "docs" / "quickstart.py"))
    assert "constant onset rate" in capsys.readouterr().out
    assert (tmp_path / "quickstart.png").stat().st_size > 10_000
    assert 0 < result["search"].best_index_ < 6
    assert max(result["model"].median_, result["forward"].median_) < 5.5 < result["naive"].median_
