"""Checks of arguments, with errors that name what is allowed."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import stats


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


def check_distribution(name: str, value: Any, example: str) -> None:
    """Require one frozen continuous scipy distribution with valid parameters."""
    if not isinstance(getattr(value, "dist", None), stats.rv_continuous):
        raise ValueError(
            f"`{name}` must be a frozen continuous scipy.stats distribution, "
            f"such as {example}; got {value!r}."
        )
    with np.errstate(all="ignore"):
        median = value.median()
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
