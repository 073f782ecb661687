"""A scipy distribution from any hazard function."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import stats

from recsurv._utils.typing import FloatArray

#: The cells of the quadrature, as fractions of its range. The geometric ones hold a hazard that is
#: infinite at 0, and one that acts on a far shorter scale than the range.
_MESH = np.unique(
    np.concatenate(
        [np.linspace(0, 1, 4097), np.geomspace(1e-9, 1, 4000), np.geomspace(1e-100, 1e-9, 2000)]
    )
)
_NODES, _WEIGHTS = leggauss(3)


class HazardDistribution(stats.rv_continuous):
    """The distribution with survival exp(-integral of `hazard`). It may leave mass at infinity."""

    def __init__(self, hazard: Callable[..., Any], **options: Any) -> None:
        super().__init__(**{"a": 0.0, "momtype": 0, "name": "hazard_distribution"} | options)
        self.hazard = hazard

    def _updated_ctor_param(self) -> dict[str, Any]:
        """How scipy copies a distribution to freeze it."""
        return super()._updated_ctor_param() | {"hazard": self.hazard}

    def rates(self, times: FloatArray) -> FloatArray:
        try:
            values = np.broadcast_to(np.asarray(self.hazard(times), dtype=float), times.shape)
        except (TypeError, ValueError):  # a function of one number
            values = np.array([self.hazard(time) for time in times.tolist()], dtype=float)
        if not np.all(values >= 0):
            k = np.argmin(values >= 0)
            raise ValueError(
                f"`hazard` must be a number, 0 or above, but is {values[k]:g} at time {times[k]:g}."
            )
        return values

    def table(self, upto: float, also: Any = ()) -> tuple[FloatArray, FloatArray]:
        """Times from 0 to `upto`, with those in `also`, and the cumulative hazard at each."""
        times = np.union1d(upto * _MESH, also)
        widths = np.diff(times)
        nodes = times[:-1, np.newaxis] + np.outer(widths, (_NODES + 1) / 2)
        cells = self.rates(nodes.ravel()).reshape(nodes.shape) @ _WEIGHTS * widths / 2
        return times, np.append(0.0, np.cumsum(cells))

    def _logsf(self, x: FloatArray) -> FloatArray:
        return -np.interp(x, *self.table(np.max(x), np.ravel(x)))

    def _sf(self, x: FloatArray) -> FloatArray:
        return np.exp(self._logsf(x))

    def _cdf(self, x: FloatArray) -> FloatArray:
        return -np.expm1(self._logsf(x))

    def _pdf(self, x: FloatArray) -> FloatArray:
        return self.rates(np.ravel(x).astype(float)).reshape(np.shape(x)) * self._sf(x)

    def _isf(self, q: FloatArray) -> FloatArray:
        return self._time_to(-np.log(q))

    def _ppf(self, q: FloatArray) -> FloatArray:
        return self._time_to(-np.log1p(-q))

    def _time_to(self, cumulative: FloatArray) -> FloatArray:
        """Search outwards, so as to ask the hazard of no time far past the answer."""
        for upto in 2.0 ** np.arange(-10, 90):
            times, totals = self.table(upto)
            if totals[-1] >= np.max(cumulative):
                break
        return np.interp(cumulative, totals, times, right=np.inf)
