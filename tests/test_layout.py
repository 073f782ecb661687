"""The package keeps the shape that the manual's page for developers describes."""

import ast
import inspect
import pickle
import pickletools
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from cases import CASES, unreliable
from numpy.testing import assert_array_equal

import recsurv
from recsurv._sample.rows import Rows
from recsurv._sample.sample import sort_and_merge

PACKAGE = Path(recsurv.__file__).parent
#: Each may import only those before it.
FAMILIES = ("_product_limit", "_semiparametric", "_npmle", "_kernel", "_likelihood")
LAYERS = [
    *("_compat", "exceptions", "_utils", "_sample", "_observation", "_io", "_curves"),
    *("_intervals", "_report", "_base", *FAMILIES, "_meta", "metrics", "datasets"),
]


def nodes_of(layer):
    for path in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]:
        yield from ast.walk(ast.parse(path.read_text()))


def imports_of(layer):
    for node in nodes_of(layer):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_every_module_has_a_layer():
    assert {path.stem for path in PACKAGE.iterdir()} - {"__init__", "__pycache__", "py"} == set(
        LAYERS
    )


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    imports = list(imports_of(layer))
    assert {path[1] for path in imports if path[0] == "recsurv"} <= {
        *LAYERS[: LAYERS.index(layer) + 1]
    }
    assert not [path for path in imports if path[0] == "sklearn" and any(p[0] == "_" for p in path)]
    assert layer not in (*FAMILIES, "_sample", "_observation", "_intervals") or "pandas" not in {
        path[0] for path in imports
    }


@pytest.mark.parametrize("layer", ["_intervals", "_report", "_meta", "metrics"])
def test_wrappers_use_no_private_member_of_an_estimator(layer):
    estimators = recsurv.KaplanMeier, recsurv.SplineSurvival, recsurv.ProportionalHazards
    private = {name for kind in estimators for name in dir(kind) if name[0] == "_" != name[1]}
    private.remove("_told")  # a wrapper has its own
    used = {node.attr for node in nodes_of(layer) if isinstance(node, ast.Attribute)}
    assert not used & {*private, "_result"}


@pytest.mark.parametrize(
    "name", [n for n in recsurv.__all__ if hasattr(getattr(recsurv, n), "fit")]
)
def test_an_estimator_stands_on_at_most_five_classes(name):
    own = [kind for kind in getattr(recsurv, name).__mro__ if kind.__module__.startswith("recsurv")]
    assert len(own) <= 5


@unreliable
def test_pickles_name_no_private_module():
    models = [case.model().fit(case.cohort(80)) for case in CASES]
    functions = list(filter(inspect.isfunction, map(vars(recsurv).get, recsurv.__all__)))
    words = {word for _, word, _ in pickletools.genops(pickle.dumps([models, functions]))}
    assert {word for word in words if str(word).startswith("recsurv.")} == {"recsurv._compat"}


def test_an_optional_column_is_sorted_and_merged_with_its_row():
    time, ones = np.array([2.0, 1, 2, 2]), np.ones(4)
    columns = {"event": ones == 1, "entry": 0 * ones, "incident": ones == 1, "weight": ones}
    covariates = np.array([[5.0, 1], [7, 0], [5, 0], [5, 1]])
    sample = sort_and_merge(Rows(time=time, count=ones, covariates=covariates, **columns))
    assert_array_equal(sample.covariates, [[7, 0], [5, 0], [5, 1]])
    assert_array_equal([sample.time, sample.count], [[1, 2, 2], [1, 1, 2]])


def test_no_folder_has_over_fifteen_files():
    assert max(Counter(path.parent for path in PACKAGE.rglob("*.py")).values()) <= 15


@unreliable
@pytest.mark.parametrize("case", CASES[:4], ids=lambda case: case.name)
def test_a_default_fit_of_a_headline_estimator_opens_at_most_28_files(case):
    model, cohort, files = case.model(), case.cohort(200), set()
    sys.setprofile(lambda frame, *_: files.add(Path(frame.f_code.co_filename)))
    try:
        model.fit(cohort)
    finally:
        sys.setprofile(None)
    assert 10 < sum(PACKAGE in path.parents for path in files) <= 28
