"""The result of a sensitivity analysis."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from recsurv._plotting.sensitivity import draw_sensitivity
from recsurv._utils.arguments import check_choice, check_flag
from recsurv._utils.docstrings import documented


@documented()
@dataclass(frozen=True, eq=False)
class SensitivityResult:
    """A result with its confidence interval, under each of some assumptions.

    `sensitivity` returns one.

    Parameters
    ----------
    varied : tuple of str
        The names of the arguments that were varied.
    quantity : str
        The curve or the statistic that was estimated, or "coefficient".
    confidence_level : float
        The probability with which each interval is meant to cover the truth, if its setting holds.
    steps : bool
        Whether the curves are step functions.
    table : DataFrame
        What `to_frame` gives a copy of.

    See Also
    --------
    sensitivity : Refit a model under each of some assumptions.

    Examples
    --------
    >>> from recsurv import LengthBiasedNPMLE, sensitivity
    >>> vary = {"onset_growth": [0, 0.5]}
    >>> result = sensitivity(LengthBiasedNPMLE(), [1, 2, 4, 4], vary=vary, times=[1], n_resamples=9)
    >>> result.to_frame()[["onset_growth", "time", "estimate"]].round(2)
       onset_growth  time  estimate
    0           0.0   1.0      0.50
    1           0.5   1.0      0.61
    """

    varied: tuple[str, ...]
    quantity: str
    confidence_level: float
    steps: bool
    table: pd.DataFrame = field(repr=False)

    def to_frame(self) -> pd.DataFrame:
        """Convert the results to a table.

        Returns
        -------
        DataFrame
            A column for each varied argument, with a distribution as text; any `subject`, `time` or
            `feature`; `estimate`, `lower` and `upper`; and a `note` of why a setting has none.
        """
        return self.table.copy()

    def plot(self, ax: Any = None, *, x: str | None = None, band: bool = True, **style: Any) -> Any:
        """Draw the results against an assumption, or each setting's curve against time.

        Parameters
        ----------
        $ax
        x : str, optional
            A varied argument or "time", for the horizontal axis. The rest tell the lines apart. By
            default it is "time" if there are more than five, and otherwise the first argument
            that takes numbers, or the first of all.
        band : bool, default=True
            Whether to draw the confidence intervals.
        $style

        $returns_axes
        """
        check_flag("band", band)
        if x is not None:
            check_choice("x", x, [*self.varied, *{"time"} & set(self.table)])
        return draw_sensitivity(
            ax, self.table, self.varied, self.quantity, x, band, self.steps, style
        )
