"""Three long calls, timed against a released version in the same run, on one core.

The release is taken from git, and each call runs in a process of its own. The data are simulated.
"""

import argparse
import io
import json
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
from common import show
from heaps import heaped
from interval_cohorts import doubly_censored
from scipy import stats

import recsurv
from recsurv.datasets import make_recurrence_times, make_regression_cohort

ROOT = Path(__file__).parents[1]


def doubly_censored_band():
    model = recsurv.DoublyCensoredNPMLE().fit(doubly_censored(2000))
    return lambda: model.confidence_band(random_state=0).lower


def length_biased_band():
    cohort = make_recurrence_times(20_000, censoring=stats.expon(scale=5), random_state=0).cohort
    model = recsurv.LengthBiasedNPMLE().fit(cohort)
    return lambda: model.confidence_band(random_state=0).lower


def heaped_regression(n=200_000):
    rng, (cohort, _) = np.random.default_rng(0), make_regression_cohort(n, random_state=0)
    cluster = rng.integers(200, size=n)
    table = {
        "backward": heaped(12 * cohort["entry"].to_numpy(), rng)[0],
        "sampling_weight": rng.lognormal(0, 0.5, n),
        "sampling_cluster": cluster,
        "sampling_stratum": cluster // 4,
    }
    X, y = cohort[["x0", "x1"]], recsurv.as_cohort(table, resolution=1)
    model = recsurv.AcceleratedFailureTime(
        sampling="stationary", heaping=(6, 12), onset_growth=0.003
    )
    return lambda: model.fit(X, y).coef_


CALLS = {
    each.__name__: each for each in (doubly_censored_band, length_biased_band, heaped_regression)
}


def measure(name: str) -> list:
    """Seconds, the megabytes by which the process's peak rose, and the answer."""
    warnings.simplefilter("ignore", UserWarning)
    call = CALLS[name]()
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, perf_counter()
    answer = call()
    risen = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return [perf_counter() - start, risen / 1000, answer.tolist()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default="c54f009", help="a commit; the default is 0.2.0")
    parser.add_argument("--parts", nargs="+", choices=CALLS, default=list(CALLS))
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure(arguments.measure)))
        return

    def run(source: Path | str, name: str) -> list:
        env = os.environ | {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1"}
        return json.loads(
            subprocess.check_output([sys.executable, __file__, "--measure", name], env=env)
        )

    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(
            ["git", "archive", arguments.release, "recsurv"], cwd=ROOT
        )
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        for name in arguments.parts:
            old, new = run(folder, name), run(ROOT, name)
            apart = np.max(np.abs(np.subtract(old[2], new[2])))
            rows[name] = [old[0], new[0], new[0] / old[0], old[1], new[1], 1e6 * apart]
    columns = ["release, s", "now, s", "ratio", "release, MB", "now, MB", "apart, millionths"]
    show("Against the release", pd.DataFrame(rows, columns).T, 2)


if __name__ == "__main__":
    main()
