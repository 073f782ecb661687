"""Checks of arguments and of rows, and how their errors and warnings reach the caller."""

import inspect
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import wraps
from numbers import Integral, Real
from threading import get_ident
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.exceptions import ConvergenceWarning, DataConversionWarning

from recsurv._utils.typing import BoolArray
from recsurv.exceptions import (
    DataWarning,
    DroppedRowsWarning,
    ExtrapolationWarning,
    ReliabilityWarning,
    UnusedArgumentWarning,
)

DROP_REMEDY = "Correct such rows, or drop them with `as_cohort(on_invalid='drop')`."
_SHOWN = 5
_OWN_WARNINGS = (
    *(DataWarning, ReliabilityWarning, ExtrapolationWarning, UnusedArgumentWarning),
    *(ConvergenceWarning, DataConversionWarning),
)


def listed(choices: Iterable[object]) -> str:
    return ", ".join(repr(choice) for choice in choices)


def is_number(value: object) -> bool:
    """Whether the value is one finite real number, and not a flag."""
    return isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) < np.inf


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {listed(choices)}; got {value!r}.")


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"`{name}` must be True or False; got {value!r}.")


def check_flag_or_auto(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_) and not is_word(value, "auto"):
        raise ValueError(f"`{name}` must be True, False or 'auto'; got {value!r}.")


def check_number(
    name: str, value: Any, low: float = -np.inf, high: float = np.inf, *, closed: bool = False
) -> None:
    """Require a finite number between `low` and `high`, which count only if `closed`."""
    if is_number(value) and (low <= value <= high if closed else low < value < high):
        return
    words = ("at least", "at most") if closed else ("above", "below")
    bounds = [f" {w} {end:g}" for w, end in zip(words, (low, high), strict=True) if is_number(end)]
    raise ValueError(f"`{name}` must be a finite number{' and'.join(bounds)}; got {value!r}.")


def check_count(name: str, value: object, least: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"`{name}` must be a whole number, at least {least}; got {value!r}.")


def check_n_jobs(n_jobs: object) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"`n_jobs` must be None or a non-zero integer; got {n_jobs!r}.")


def check_seed(random_state: object) -> None:
    if not isinstance(random_state, np.random.Generator | np.random.RandomState | None):
        check_count("random_state", random_state, 0)


def seed_sequence(random_state: Any) -> np.random.SeedSequence:
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        random_state = int.from_bytes(random_state.bytes(16), "little")
    return np.random.SeedSequence(random_state)


def check_distribution(name: str, value: Any, example: str, *, discrete: bool = False) -> None:
    """Require one frozen scipy distribution with valid parameters. It may be `discrete`."""
    kinds = stats.rv_continuous, *[stats.rv_discrete] * discrete
    if not isinstance(getattr(value, "dist", None), kinds):
        raise ValueError(
            f"`{name}` must be a frozen continuous scipy.stats distribution, "
            f"such as {example}; got {value!r}."
        )
    try:
        with np.errstate(all="ignore"):
            median = value.median()
    except (TypeError, ValueError):  # text, or arrays of several lengths
        median = np.nan
    if np.ndim(median) or not np.isfinite(median):
        raise ValueError(
            f"`{name}` must be a single distribution with valid parameters (a scale above 0); "
            f"got {value.dist.name} with {value.args} {value.kwds}."
        )


def is_word(value: object, word: str) -> bool:
    """Whether an argument that may also be an array or a distribution is this string."""
    return isinstance(value, str) and value == word


def check_stopping_rule(tol: float, max_iter: int) -> None:
    check_number("tol", tol, 0)
    check_count("max_iter", max_iter, 1)


def read_threshold(name: str, value: float | None) -> float:
    """Check `start` or `min_at_risk`. Leaving one out is the same as giving 0."""
    if value is not None:
        check_number(name, value, 0, closed=True)
    return float(value or 0)


def name_rows(mask: BoolArray, index: pd.Index | None = None) -> str:
    """Name the first few marked rows by position, and by label where that differs."""
    rows = np.flatnonzero(mask)
    more = ", ..." if rows.size > _SHOWN else ""
    positions = rows[:_SHOWN].tolist()
    labels = positions if index is None else index[positions].tolist()
    shown = ", ".join(map(str, positions)) + more
    labelled = ", ".join(map(str, labels)) + more
    if rows.size == 1:
        return f"row {shown}" + (f" (index {labelled})" if labelled != shown else "")
    return f"{rows.size} rows ({shown}" + (f"; index {labelled})" if labelled != shown else ")")


class RowChecks:
    """Raises at the first fault, or, with `drop`, collects the rows to leave out.

    The `excused` rows lie outside a survey's subpopulation. One with a fault is no longer `valid`,
    but it raises nothing, and is `kept` for the sake of its cluster.
    """

    def __init__(
        self, index: pd.Index, *, drop: bool = False, excused: BoolArray | None = None
    ) -> None:
        self.index = index
        self.valid, self.kept = np.ones((2, len(index)), dtype=bool)
        self.excused = ~self.valid if excused is None else excused
        self.drops = drop
        self._faults: list[str] = []
        self._caution = ""

    def reject(
        self,
        bad: BoolArray,
        fault: str,
        remedy: str = "",
        *,
        caution: bool = False,
        excusable: bool = True,
    ) -> None:
        """With `caution`, dropping the rows does harm, so its warning gives the remedy too."""
        bad = bad & (self.valid if excusable else self.kept)
        if excusable and bad.any():
            self.valid &= ~(bad & self.excused)
            bad &= ~self.excused
        if not bad.any():
            return
        found = f"{fault} in {name_rows(bad, self.index)}"
        if not self.drops:
            raise ValueError(f"{found}. {remedy or DROP_REMEDY}")
        self._faults.append(found)
        if caution:
            self._caution = f" {remedy}"
        self.valid &= ~bad
        self.kept &= ~bad

    @property
    def counted(self) -> BoolArray:
        """The rows whose oddities are worth a warning."""
        return self.valid & ~self.excused

    def report(self) -> None:
        """Say what was dropped."""
        if self._faults:
            dropped, faults = np.count_nonzero(~self.kept), "; ".join(self._faults)
            warn(
                f"Dropped {dropped} of {self.valid.size} rows: {faults}.{self._caution}",
                DroppedRowsWarning,
            )


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first frame outside recsurv and its context managers."""
    frame, level, inside = inspect.currentframe(), 1, ("recsurv", "contextlib")
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in inside:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def held_back() -> Iterator[list[Warning]]:
    """Collect the package's warnings from this thread, and show none of them.

    Python's warning state is shared by all threads, and two of them may restore it out of turn. So
    nothing is ever set to "ignore", and a hook that is left behind passes everything on: such a
    race can show a warning that was unwanted, but cannot hide one.
    """
    held: list[Warning] = []
    show: Any = warnings.showwarning
    while getattr(show, "thread", 0) is None:  # a hook that was left behind
        show = show.__wrapped__

    @wraps(show)
    def hold(message: Any, category: type[Warning], *where: Any) -> None:
        if hook.thread == get_ident() and issubclass(category, _OWN_WARNINGS):
            held.append(message)
        else:
            show(message, category, *where)

    hook: Any = hold
    with warnings.catch_warnings():
        hook.thread, warnings.showwarning = get_ident(), hook
        for category in _OWN_WARNINGS:
            warnings.simplefilter("always", category)
        try:
            yield held
        finally:
            hook.thread = None


@contextmanager
def about(subject: str, told: set[str] | None = None, *, verbatim: bool = True) -> Iterator[None]:
    """Begin each warning and each `ValueError` with the part of the data that it is about.

    A warning that is among those `told` is not repeated. Unless `verbatim`, nor is one that differs
    from them only in its numbers; but a loss of other rows is always told of.
    """
    prefix, told = f"{subject}: " * bool(subject), set() if told is None else told
    try:
        with held_back() as held:
            yield
    except ValueError as error:
        if type(error) is not ValueError or not prefix:
            raise
        raise ValueError(f"{prefix}{error}") from error
    finally:
        for warning in held:
            key = message = f"{prefix}{warning}"
            if not (verbatim or isinstance(warning, DroppedRowsWarning)):
                key = " ".join(re.findall(r"\b(?!rows?\b|index\b)[^\W\d]\w*", message))
            if key not in told:
                warn(message, type(warning))
                told.add(key)


def once_in_a_search(estimator: Any, *, fitting: bool = False) -> AbstractContextManager[None]:
    """Keep the clones that a search makes from each giving its own numbers for one fault."""
    if fitting and hasattr(estimator, "n_features_in_"):  # a second fit is no part of the search
        estimator._told = None
    return nullcontext() if estimator._told is None else about("", estimator._told, verbatim=False)
