"""The package's warnings, raised so that they point at the caller's line."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_Held = list[tuple[str, type[Warning]]]
_MUTED: ContextVar[_Held | None] = ContextVar("muted", default=None)
_SUBJECT = ContextVar("subject", default="")
_INSIDE = ("recsurv", "contextlib")


class ExtrapolationWarning(UserWarning):
    """A result depends on what the curve is assumed to do outside the data.

    Past their end, the estimator's `tail` states that assumption; earlier times and restricted
    means need none. Before the first entry nobody was observed, and `start` avoids that stretch.

    See Also
    --------
    ReliabilityWarning : The data give reason not to trust a result.

    Examples
    --------
    >>> import warnings
    >>> from recsurv import ExtrapolationWarning
    >>> warnings.simplefilter("error", ExtrapolationWarning)  # refuse to extrapolate
    """


class DataWarning(UserWarning):
    """Rows were left out, or the input may not mean what it was taken to mean.

    The message names the column or the rows, and says how to declare what was meant.

    See Also
    --------
    as_cohort : Declare what each column of a table means.

    Examples
    --------
    >>> import warnings
    >>> from recsurv import DataWarning
    >>> warnings.simplefilter("error", DataWarning)  # refuse ambiguous input
    """


class ReliabilityWarning(UserWarning):
    """A result was computed, but the data give reason not to trust it.

    Typical causes are a very small risk set, few durations near zero, or evidence against a
    constant onset rate. The message gives the cause and a remedy.

    See Also
    --------
    stationarity_test : Test whether onsets came at a constant rate.

    Examples
    --------
    >>> import warnings
    >>> from recsurv import ReliabilityWarning
    >>> warnings.simplefilter("error", ReliabilityWarning)  # refuse unreliable fits
    """


@contextmanager
def muted() -> Iterator[_Held]:
    """Hold back `warn` in this thread alone, which `warnings.catch_warnings` cannot do."""
    held: _Held = []
    token = _MUTED.set(held)
    try:
        yield held
    finally:
        _MUTED.reset(token)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """For work that is done in blocks, each of which may find the same fault."""
    with muted() as held:
        yield
    for message, category in dict.fromkeys(held):
        warn(message, category)


def in_a_search() -> bool:
    """Whether the caller is scikit-learn's cross-validation, or one of its searches."""
    frame, package = inspect.currentframe(), "sklearn.model_selection"
    while frame is not None and not frame.f_globals.get("__name__", "").startswith(package):
        frame = frame.f_back
    return frame is not None


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Begin each warning and each `ValueError` with any part of the data that it is about."""
    token = _SUBJECT.set(prefix := f"{subject}: " * bool(subject))
    try:
        yield
    except ValueError as error:
        if type(error) is not ValueError:
            raise
        raise ValueError(f"{prefix}{error}") from error
    finally:
        _SUBJECT.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first frame outside recsurv and its context managers."""
    if (held := _MUTED.get()) is not None:
        held.append((message, category))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in _INSIDE:
        frame, level = frame.f_back, level + 1
    warnings.warn(_SUBJECT.get() + message, category, stacklevel=level)
