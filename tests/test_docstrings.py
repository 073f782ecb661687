"""Every public class, method and function has a complete numpydoc docstring, whose examples run."""

import doctest
import inspect
import pkgutil
import warnings

import pytest
from matplotlib import pyplot
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate

import recsurv

PUBLIC = [
    f"{module.__name__}.{name}"
    for module in (recsurv, recsurv.datasets, recsurv.metrics)
    for name in module.__all__
    if callable(getattr(module, name))
]
#: A method may leave the long description, the cross-references and the example to its class.
OPTIONAL_FOR_METHODS = {"ES01", "SA01", "EX01"}


def own_methods(path):
    """The public methods and properties, inherited ones too, but for those of other libraries."""
    owner = pkgutil.resolve_name(path)
    for name in dir(owner) if inspect.isclass(owner) else ():
        member = getattr(owner, name, None)
        function = member.fget if isinstance(member, property) else member
        ours = inspect.isfunction(function) and function.__module__.startswith("recsurv")
        if ours and name[0] != "_":
            yield f"{path}.{name}", isinstance(member, property)


def faults(path, ignored=()):
    return [
        f"{path}: {code} {text}" for code, text in validate(path)["errors"] if code not in ignored
    ]


@pytest.mark.parametrize("path", PUBLIC)
def test_numpydoc_finds_no_fault(path):
    found = faults(path)
    for method, is_property in own_methods(path):
        found += faults(method, OPTIONAL_FOR_METHODS | ({"RT01"} if is_property else set()))
    assert not found


@pytest.mark.parametrize("path", PUBLIC)
def test_examples_run_as_they_stand(path):
    text = pkgutil.resolve_name(path).__doc__
    example = doctest.DocTestParser().get_doctest(text, {}, path, None, 0)
    with warnings.catch_warnings():
        result = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert result.attempted and not result.failed


def test_every_fitted_attribute_is_described(case):
    model = case.model().fit(case.cohort(80))
    entries = NumpyDocString(inspect.getdoc(model))["Attributes"]
    described = {name for entry in entries for name in entry.name.split(", ")}
    assert described >= {name for name in vars(model) if name[0] != "_" and name.endswith("_")}
