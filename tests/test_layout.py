"""The package keeps the shape that the manual's page for developers describes."""

import ast
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest
from cases import CASES, unreliable
from numpy.testing import assert_array_equal

import recsurv
from recsurv._data.cohort import Rows
from recsurv._data.sample import sort_and_merge

PACKAGE = Path(recsurv.__file__).parent
#: Each may import only those before it.
LAYERS = [
    *(
        "_compat",
        "_utils",
        "_data",
        "_curves",
        "_plotting",
        "_inference",
        "_base",
        "_base_regression",
    ),
    *("_product_limit", "_npmle", "_kernel", "_likelihood", "_meta", "metrics", "datasets"),
]
FAMILIES = ("_product_limit", "_npmle", "_kernel", "_likelihood")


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
    assert layer not in FAMILIES or "pandas" not in {path[0] for path in imports}


@pytest.mark.parametrize("layer", ["_inference", "_meta", "metrics"])
def test_wrappers_use_no_private_member_of_an_estimator(layer):
    estimators = recsurv.KaplanMeier, recsurv.SplineSurvival, recsurv.ProportionalHazards
    private = {name for kind in estimators for name in dir(kind) if name[0] == "_" != name[1]}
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
    functions = [
        getattr(recsurv, name) for name in recsurv.__all__ if callable(getattr(recsurv, name))
    ]
    words = {word for _, word, _ in pickletools.genops(pickle.dumps([models, functions]))}
    assert {word for word in words if str(word).startswith("recsurv")} == {"recsurv"}


def test_an_optional_column_is_sorted_and_merged_with_its_row():
    time, ones = np.array([2.0, 1, 2, 2]), np.ones(4)
    columns = {"event": ones == 1, "entry": 0 * ones, "incident": ones == 1, "weight": ones}
    covariates = np.array([[5.0, 1], [7, 0], [5, 0], [5, 1]])
    sample = sort_and_merge(Rows(time=time, count=ones, covariates=covariates, **columns))
    assert_array_equal(sample.covariates, [[7, 0], [5, 0], [5, 1]])
    assert_array_equal([sample.time, sample.count], [[1, 2, 2], [1, 1, 2]])
