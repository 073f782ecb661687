"""A simulated dementia study, as a table of dates."""

import numpy as np
import pandas as pd
from scipy import special, stats

from recsurv._utils.docstrings import documented
from recsurv._utils.typing import Seed
from recsurv._utils.validation import check_count, check_number
from recsurv.datasets._cohorts import Simulation, generator, length_biased

#: Each diagnosis's patients and mean survival in months, near those of the Canadian study in
#: Zhang, Asgharian and Wolfson (2002, section 6). The Weibull shape is this simulator's choice.
_DIAGNOSES = {
    "probable Alzheimer's": (433, 67),
    "possible Alzheimer's": (277, 62),
    "vascular": (201, 56),
}
_SHAPE = 1.6
_RECRUITMENT = "1991-02-01", "1992-05-31"
_LAST_CONTACT = "1996-01-01", "1997-05-31"


@documented()
def make_dementia_study(
    n: int = 900, *, missing_onsets: float = 0.09, random_state: Seed = None
) -> Simulation:
    """Simulate a prevalent cohort of dementia patients, followed for about five years.

    The design follows the Canadian Study of Health and Aging. No row is a real patient.

    Parameters
    ----------
    n : int, default=900
        The number of patients.
    missing_onsets : float, default=0.09
        The proportion of onset dates that nobody could recall. Onsets longer ago go missing more
        often.
    $random_state

    Returns
    -------
    Simulation
        The table has `diagnosis`, `onset_date`, `recruitment_date`, `exit_date` and `status`
        ("dead" or "alive"). `truth` maps each diagnosis to its lifetime distribution, in years.

    See Also
    --------
    recsurv.as_cohort : Turn the dates into durations.

    References
    ----------
    $zhang

    Examples
    --------
    >>> from recsurv.datasets import make_dementia_study
    >>> study, truth = make_dementia_study(random_state=0)
    >>> len(study), int(study["onset_date"].isna().sum()), round(float(truth["vascular"].mean()), 1)
    (900, 81, 4.7)
    """
    check_count("n", n, 1)
    check_number("missing_onsets", missing_onsets, 0, 1, closed=True)
    rng = generator(random_state)
    patients = np.array([number for number, _ in _DIAGNOSES.values()])
    diagnosis = rng.choice(list(_DIAGNOSES), n, p=patients / patients.sum())
    truth = {
        name: stats.weibull_min(_SHAPE, scale=months / 12 / special.gamma(1 + 1 / _SHAPE))
        for name, (_, months) in _DIAGNOSES.items()
    }
    days = np.empty(n)
    for name, distribution in truth.items():
        days[diagnosis == name] = 365.25 * length_biased(
            distribution, int(np.sum(diagnosis == name)), rng
        )
    elapsed = days * rng.random(n)

    def dates_within(span: tuple[str, str]) -> np.ndarray:
        return rng.choice(np.arange(*np.array(span, dtype="datetime64[D]")), n)

    recruitment, last_contact = dates_within(_RECRUITMENT), dates_within(_LAST_CONTACT)
    onset = recruitment - np.ceil(elapsed).astype("timedelta64[D]")
    death = recruitment + np.ceil(days - elapsed).astype("timedelta64[D]")
    forgotten = np.argsort(rng.exponential(size=n) / elapsed)[: round(missing_onsets * n)]
    onset[forgotten] = np.datetime64("NaT", "D")
    table = {
        "diagnosis": diagnosis,
        "onset_date": onset.astype("datetime64[s]"),
        "recruitment_date": recruitment.astype("datetime64[s]"),
        "exit_date": np.minimum(death, last_contact).astype("datetime64[s]"),
        "status": np.where(death <= last_contact, "dead", "alive"),
    }
    return Simulation(pd.DataFrame(table), truth)
