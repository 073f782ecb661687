"""Every release's programs and pickles give the answers that it recorded with `record.py`."""

import inspect
import lzma
import pickle
import pkgutil
from pathlib import Path

import pytest
from answers import TIMES, answers, call, final_step, fit_and_list_warnings
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

RELEASES = {
    file.name.removesuffix(".pickle.xz"): pickle.loads(lzma.decompress(file.read_bytes()))
    for file in sorted(Path(__file__).parents[1].glob("stored/release_*.pickle.xz"))
}
MODELS = [
    pytest.param(*case, id=f"{release}: {name}")
    for release, record in RELEASES.items()
    for name, case in record["models"].items()
]
each_release = pytest.mark.parametrize("record", RELEASES.values(), ids=RELEASES)


def assert_same(found, wanted, *, iterative=False):
    """The records come from other builds of NumPy and SciPy, on which a search stops elsewhere."""
    # A band by formula is simulated along eigenvectors, whose signs depend on the processor. So
    # its critical value holds to Monte Carlo error; its estimate and standard error hold as usual.
    by_formula = iterative and wanted.get("/band/n_resamples") == 0
    for name, value in wanted.items():
        if value.dtype.kind == "U":
            assert_array_equal(found[name], value, err_msg=name)
        elif by_formula and name in ("/band/critical_value", "/band/lower", "/band/upper"):
            assert_allclose(found[name], value, rtol=0.02, atol=1e-3, err_msg=name)
        elif not name.endswith("n_iter_"):
            tolerance = 1e-5 if iterative else 1e-10
            assert_allclose(found[name], value, rtol=tolerance, atol=tolerance / 100, err_msg=name)


def is_iterative(model):
    final = final_step(model)
    return hasattr(getattr(final, "estimator_", final), "converged_")


@pytest.mark.parametrize(("stored", "warned", "wanted"), MODELS)
def test_a_stored_model_and_a_new_fit_answer_as_recorded(stored, warned, wanted):
    model, data = pickle.loads(stored)
    model = pickle.loads(pickle.dumps(model))  # what was migrated can be stored again
    assert_same(answers(model, *data), wanted, iterative=is_iterative(model))
    model = clone(model)
    assert fit_and_list_warnings(model, *data) == warned
    assert_same(answers(model, *data), wanted, iterative=is_iterative(model))


@each_release
def test_stored_functions_answer_as_recorded(record):
    for stored, wanted in record["calls"]:
        function, arguments, keywords = pickle.loads(stored)
        iterative = hasattr(arguments[0], "tol")
        assert_same(call(function, arguments, keywords), wanted, iterative=iterative)
    assert pickle.loads(record["other names"])[0].__name__ == "plot_lifelines"


@each_release
def test_stored_distributions(record):
    for stored, wanted in record["distributions"]:
        assert b"recsurv" in stored
        assert_allclose(pickle.loads(stored).sf(TIMES), wanted, rtol=1e-10)


@each_release
def test_no_name_or_argument_is_gone(record):
    for path, wanted in record["signatures"].items():
        parameters = inspect.signature(pkgutil.resolve_name(path)).parameters.values()
        found = [(p.name, p.kind.name, repr(p.default)) for p in parameters]
        positional = [each for each in wanted if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert found[: len(positional)] == positional, path
        assert set(found) >= set(wanted), path
