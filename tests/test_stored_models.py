"""Models pickled in every state version still load, and answer as they did.

To store a new version or a new estimator, run this file on the oldest supported dependencies, with
the name of a new file: `state_<version>.pickle`, or `state_<version>_<what is new>.pickle`.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import CASES, PAPER, extrapolating, rounded
from interval_cohorts import doubly_censored, inspected
from numpy.testing import assert_allclose
from schemes import NORMAL, RISING, everything, misreported
from scipy import stats
from sklearn.pipeline import make_pipeline

from recsurv import (
    CohortTransformer,
    DoublyCensoredNPMLE,
    ForwardRecurrenceSurvival,
    KaplanMeier,
    ParametricSurvival,
    SplineSurvival,
    Stratified,
    Turnbull,
)
from recsurv._state import STATE_VERSION

FOLDER = Path(__file__).parent / "stored"
ROWS = {"entry": [0.5, 1.0], "time": [1.5, 4.0], "event": [1, 0], "arm": ["a", "b"]}


def answers(pipeline):
    model = pipeline[-1]
    return np.hstack(
        [pipeline.predict(ROWS), pipeline.score_samples(ROWS), model.mean_, model.median_]
    )


@extrapolating
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", range(1, STATE_VERSION + 1))
def test_stored_models(version):
    files = [FOLDER / f"state_{version}.pickle", *FOLDER.glob(f"state_{version}_*.pickle")]
    for pipeline, wanted in (pair for file in files for pair in pickle.loads(file.read_bytes())):
        assert_allclose(answers(pipeline), wanted, rtol=1e-7)
        interval = pipeline[-1].confidence_interval("median", n_resamples=40, random_state=0)
        for each in interval.values() if isinstance(interval, dict) else [interval]:
            assert each.lower < each.upper


if __name__ == "__main__":
    fits = [(case.model(), case.cohort(80)) for case in CASES]
    fits.append((ForwardRecurrenceSurvival(**PAPER), CASES[0].cohort(80)))
    fits.append((CASES[3].model(), rounded(CASES[4].cohort(80), 0.5)))
    fits.append((Stratified(KaplanMeier(), "arm"), CASES[0].cohort(80).assign(arm=["a", "b"] * 40)))
    rng = np.random.default_rng(0)
    mixed = SplineSurvival(sampling="stationary", error=NORMAL, tail="exponential")
    fits.append((mixed, everything(rng, 60).assign(sampling_weight=[1, 2] * 30)))
    fits.append(
        (SplineSurvival(entry_distribution=RISING), {"backward": rng.geometric(0.3, 60) - 1})
    )
    stretched = ParametricSurvival(
        "gamma", sampling="stationary", error=NORMAL, estimate_error_scale=True
    )
    fits.append((stretched, misreported(NORMAL)(rng, 40)))
    fits.append((Turnbull(start=0.5), inspected(60, left=0.5, right=0.3)))
    fits.append((DoublyCensoredNPMLE(stats.norm(2, 2)), doubly_censored(40, step=0.5, cutoff=7)))
    fits.append((DoublyCensoredNPMLE("estimate"), doubly_censored(60, end=6)))
    pipelines = [make_pipeline(CohortTransformer(), model).fit(cohort) for model, cohort in fits]
    with (FOLDER / sys.argv[1]).open("xb") as file:
        pickle.dump([(pipeline, answers(pipeline)) for pipeline in pipelines], file)
