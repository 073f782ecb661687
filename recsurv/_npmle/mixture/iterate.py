"""One set of weights, with the likelihood's gradient there and the line search from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from recsurv._npmle.mixture.matrices import MixtureMatrix
from recsurv._utils.typing import FloatArray

_STEPS = 0.5 ** np.arange(40)
_DEEPEST_FALL = -1 + 1e-6  # of a row's likelihood; any closer to all of it may be rounding error


@dataclass(frozen=True)
class Iterate:
    a: MixtureMatrix
    b: MixtureMatrix
    proportion: FloatArray  #: each row's part of the sample
    w: FloatArray

    def at(self, w: FloatArray) -> "Iterate":
        return replace(self, w=w / w.sum())

    @cached_property
    def numerator(self) -> FloatArray:
        return self.a.dot(self.w)

    @cached_property
    def denominator(self) -> FloatArray:
        return self.b.dot(self.w)

    @property
    def possible(self) -> bool:
        return bool(self.numerator.min() > 0 and self.denominator.min() > 0)

    @property
    def value(self) -> float:
        """The mean log-likelihood."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(self.proportion @ np.log(self.numerator / self.denominator))

    @cached_property
    def exposure(self) -> FloatArray:
        """Each component's expected proportion of the sample, for a unit of weight."""
        return np.maximum(self.b.spread(self.proportion / self.denominator), 1e-100)

    @cached_property
    def gradient(self) -> FloatArray:
        return self.a.spread(self.proportion / self.numerator) - self.exposure

    def self_consistent(self) -> "Iterate":
        """One EM step. It never loses likelihood, and rescales a weight by any factor at once."""
        return self.at(self.w * np.maximum(1 + self.gradient / self.exposure, 0))

    def search(self, path: Callable[[float], FloatArray]) -> "Iterate":
        """The furthest of path(1), path(1/2), ... to gain a third of what the gradient promises.

        The gain comes from the change itself, so that one far below the rounding error of the
        likelihood still counts. With no gain the result is this same point.
        """
        for step in _STEPS:
            trial = path(step)
            change = trial - self.w
            above, below = (
                self.a.dot(change) / self.numerator,
                self.b.dot(change) / self.denominator,
            )
            if min(above.min(), below.min()) > _DEEPEST_FALL:
                gain = self.proportion @ (np.log1p(above) - np.log1p(below))
                if gain > 0 and gain >= self.proportion @ (above - below) / 3:
                    return self.at(trial)
                if not np.abs(above - below).max() > 1e-14:
                    break
        return self

    def towards(self, target: FloatArray) -> "Iterate":
        return self.search(lambda step: (1 - step) * self.w + step * target)
