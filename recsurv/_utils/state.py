"""The stored format of fitted objects.

A pickle must outlive any move of a private module. Private dataclasses are therefore stored as
plain dicts under a fixed tag. Tags and field names are the format: whoever changes one raises
``STATE_VERSION`` and adds a migration to `recsurv._compat`. A new field or a new argument of an
estimator needs neither if its default does what was done before it existed.
"""

import inspect
import sys
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

from recsurv._compat import TAG_KEY, migrate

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


def _pack(value: Any) -> Any:
    if type(value) not in _TAGS:
        return value
    packed = {field.name: _pack(getattr(value, field.name)) for field in fields(value)}
    return {TAG_KEY: _TAGS[type(value)], **packed}


def _unpack(value: Any) -> Any:
    if not (isinstance(value, dict) and TAG_KEY in value):
        return value
    unpacked = {name: _unpack(item) for name, item in value.items() if name != TAG_KEY}
    return _CLASSES[value[TAG_KEY]](**unpacked)


def forget_fit(model: Any) -> None:
    """Remove what was fitted, so that a fit which fails leaves no part of an earlier one."""
    for name in [name for name in vars(model) if name.endswith("_") and name[0] != "_"]:
        delattr(model, name)
    vars(model).pop("_result", None)


class VersionedState:
    """Mixin for scikit-learn estimators: pickle in the stored form, with its version."""

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__()
        return {_VERSION_KEY: STATE_VERSION} | {name: _pack(item) for name, item in state.items()}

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
        super().__setstate__(state)  # type: ignore[misc]


def pickle_under(module_name: str) -> None:
    """Make pickles name a public module's classes and functions by it, since it will not move."""
    module = sys.modules[module_name]
    for name in module.__all__:
        if callable(value := getattr(module, name)):
            value.__module__ = module_name
