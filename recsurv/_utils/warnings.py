"""The package's warnings, raised so that they point at the caller's line."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_MUTED = ContextVar("muted", default=False)
_SUBJECT = ContextVar("subject", default="")


class ExtrapolationWarning(UserWarning):
    """A result depends on what the curve is assumed to do past the end of the data.

    The estimator's `tail` states that assumption. Earlier times and restricted means need none.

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
def muted() -> Iterator[None]:
    """Silence `warn` in this thread alone, which `warnings.catch_warnings` cannot do."""
    token = _MUTED.set(True)
    try:
        yield
    finally:
        _MUTED.reset(token)


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Begin each warning and each `ValueError` with the part of the data that it is about."""
    token = _SUBJECT.set(f"{subject}: ")
    try:
        yield
    except ValueError as error:
        if type(error) is not ValueError:
            raise
        raise ValueError(f"{subject}: {error}") from error
    finally:
        _SUBJECT.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first frame outside recsurv."""
    if _MUTED.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "recsurv":
        frame, level = frame.f_back, level + 1
    warnings.warn(_SUBJECT.get() + message, category, stacklevel=level)
