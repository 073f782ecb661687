"""The stored form of fitted objects.

A pickle must outlive any move of a private module. Private dataclasses are therefore stored as
plain dicts under a fixed tag. Tags and field names are the format: whoever changes one raises
``STATE_VERSION`` and migrates older states in ``unpack_state``.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

STATE_VERSION = 1
_VERSION_KEY = "_recsurv_state_version"
_TAG_KEY = "_recsurv_tag"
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
    return {_TAG_KEY: _TAGS[type(value)], **packed}


def _unpack(value: Any) -> Any:
    if not (isinstance(value, dict) and _TAG_KEY in value):
        return value
    unpacked = {name: _unpack(item) for name, item in value.items() if name != _TAG_KEY}
    return _CLASSES[value[_TAG_KEY]](**unpacked)


def unpack_state(state: dict[str, Any]) -> dict[str, Any]:
    version = state.get(_VERSION_KEY, STATE_VERSION)
    if version > STATE_VERSION:
        raise ValueError(
            f"This model was saved by a later recsurv (state version {version}; this one reads "
            f"up to {STATE_VERSION}). Upgrade recsurv to load it."
        )
    return {name: _unpack(value) for name, value in state.items() if name != _VERSION_KEY}


def forget_fit(model: Any) -> None:
    """A fit that fails must not leave the model answering from half of an earlier one."""
    for name in [name for name in vars(model) if name.endswith("_") and name[0] != "_"]:
        delattr(model, name)


class VersionedState:
    """Mixin for scikit-learn estimators: pickle in the stored form, with its version."""

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__()
        return {_VERSION_KEY: STATE_VERSION} | {name: _pack(item) for name, item in state.items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(unpack_state(state))  # type: ignore[misc]
