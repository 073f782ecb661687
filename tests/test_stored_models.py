"""Models pickled in every state version still load, and answer as they did.

Run this file as a script, on the oldest supported dependencies, to store a new version.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest
from cases import CASES, PAPER, extrapolating, rounded
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from recsurv import CohortTransformer, ForwardRecurrenceSurvival
from recsurv._state import STATE_VERSION

FOLDER = Path(__file__).parent / "stored"
ROWS = {"entry": [0.5, 1.0], "time": [1.5, 4.0], "event": [1, 0]}


def answers(pipeline):
    model = pipeline[-1]
    return np.concatenate(
        [pipeline.predict(ROWS), pipeline.score_samples(ROWS), [model.mean_, model.median_]]
    )


@extrapolating
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", range(1, STATE_VERSION + 1))
def test_stored_models(version):
    for pipeline, wanted in pickle.loads((FOLDER / f"state_{version}.pickle").read_bytes()):
        assert_allclose(answers(pipeline), wanted, rtol=1e-7)
        interval = pipeline[-1].confidence_interval("median", n_resamples=40, random_state=0)
        assert interval.lower < interval.upper


if __name__ == "__main__":
    fits = [(case.model(), case.cohort(80)) for case in CASES]
    fits.append((ForwardRecurrenceSurvival(**PAPER), CASES[0].cohort(80)))
    fits.append((CASES[3].model(), rounded(CASES[4].cohort(80), 0.5)))
    pipelines = [make_pipeline(CohortTransformer(), model).fit(cohort) for model, cohort in fits]
    with (FOLDER / f"state_{STATE_VERSION}.pickle").open("xb") as file:
        pickle.dump([(pipeline, answers(pipeline)) for pipeline in pipelines], file)
