"""The stored format of fitted objects.

A pickle must outlive any move of a private module. Private dataclasses are therefore stored as
plain dicts under a fixed tag. Tags and field names are the format: whoever changes one raises
``STATE_VERSION`` and adds a migration to `recsurv._compat`. A new field or a new argument of an
estimator needs neither if its default does what was done before it existed.
"""

import copyreg
import inspect
import sys
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any, Self, TypeVar

from sklearn.base import BaseEstimator

from recsurv._compat import TAG_KEY, migrate, new_instance

STATE_VERSION = 3

_VERSION_KEY = "_recsurv_state_version"
_CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}

T = TypeVar("T")


def stored_as(tag: str) -> Callable[[type[T]], type[T]]:
    """Register a dataclass that fitted objects may hold."""

    def register(cls: type[T]) -> type[T]:
        _CLASSES[tag], _TAGS[cls] = cls, tag
        return cls

    return register


def fields_of(record: Any, kind: Any = None) -> dict[str, Any]:
    """A dataclass's fields by name, or those of its base `kind`, from which to build another."""
    return {field.name: getattr(record, field.name) for field in fields(kind or record)}


def _pack(value: Any) -> Any:
    if type(value) not in _TAGS:
        return value
    stored = (field.name for field in fields(value) if field.metadata.get("stored", True))
    packed = {name: _pack(getattr(value, name)) for name in stored}
    return {TAG_KEY: _TAGS[type(value)], **packed}


def _unpack(value: Any) -> Any:
    if not (isinstance(value, dict) and TAG_KEY in value):
        return value
    unpacked = {name: _unpack(item) for name, item in value.items() if name != TAG_KEY}
    return _CLASSES[value[TAG_KEY]](**unpacked)


class VersionedEstimator(BaseEstimator):
    """A scikit-learn estimator that is pickled in the stored form, with its version."""

    #: None, but in a clone. A search clones its estimator, and then that clone for each fit, so
    #: those share this record of what they have warned of. No number depends on it.
    _told: set[str] | None = None

    def __sklearn_clone__(self) -> Self:
        twin: Self = super().__sklearn_clone__()
        in_use = self._told is not None and not hasattr(self, "n_features_in_")
        twin._told = self._told if in_use else set()
        return twin

    def __getstate__(self) -> dict[str, Any]:
        state = {name: _pack(v) for name, v in super().__getstate__().items() if name != "_told"}
        if self._told is not None and not hasattr(self, "n_features_in_"):  # it is sent to a worker
            state["_told"] = set()
        return {_VERSION_KEY: STATE_VERSION} | state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop(_VERSION_KEY, STATE_VERSION)
        if version > STATE_VERSION:
            raise ValueError(
                f"This model was saved by a later recsurv (state version {version}; this one reads "
                f"up to {STATE_VERSION}). Upgrade recsurv to load it."
            )
        state = {name: _unpack(value) for name, value in migrate(state, version).items()}
        for name, argument in inspect.signature(type(self)).parameters.items():
            if argument.default is not argument.empty:
                state.setdefault(name, argument.default)
        super().__setstate__(state)


def pickle_under(module_name: str) -> None:
    """Make pickles name a public module's functions and classes by it, since it will not move.

    A class keeps its true `__module__`, by which `inspect` finds its source. Its instances are
    given a recipe that has the public name.
    """
    module = sys.modules[module_name]
    for name in module.__all__:
        if inspect.isfunction(value := getattr(module, name)):
            value.__module__ = module_name
        elif inspect.isclass(value) and not issubclass(value, Warning):
            copyreg.pickle(value, partial(_recipe, f"{module_name}:{name}"))


def _recipe(public_name: str, instance: Any) -> tuple[Any, ...]:
    return new_instance, (public_name,), instance.__getstate__()
