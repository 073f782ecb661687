"""The slowest fits against an earlier release, on simulated data and one core.

The release is taken from this repository's history. Each fit gets a fresh process, which loads
its data ready-made, so the peak of memory is that of the interpreter, the data and the fit.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import read_arguments, regression_cohort, show
from interval_cohorts import doubly_censored
from scipy import stats

RELEASE = "9c26489"  # 0.1.0
REPOSITORY = Path(__file__).parents[1]
ERROR, NORMAL, TRUNCATED = stats.norm(scale=0.3), stats.norm(2, 2), stats.truncnorm(-1, 3, 2, 2)
FIT = """
import pickle, sys, time, warnings, recsurv
warnings.simplefilter("ignore")
name, arguments, data = pickle.load(open(sys.argv[1], "rb"))
model, began = getattr(recsurv, name)(**arguments), time.perf_counter()
model.fit(*data)
seconds, status = time.perf_counter() - began, open("/proc/self/status").read()
print(seconds, model.log_likelihood_, int(status.split("VmHWM:")[1].split()[0]) * 1024e-9)
"""


def misreported(seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    X, y = regression_cohort(500, seed, columns=2)
    entry = np.maximum(y["entry"] + ERROR.rvs(500, random_state=seed), 0)
    return X, y.assign(entry=entry, time=entry + y["time"] - y["entry"])


def sun(n: int, onsets: object = None, **design: float) -> tuple:
    arguments = {"onset_distribution": onsets}
    return "DoublyCensoredNPMLE", arguments, lambda seed: (doubly_censored(n, seed, **design),)


SPLINE = {"family": "spline", "error": ERROR}
CASES = {
    "time ratios": ("AcceleratedFailureTime", SPLINE, misreported),
    "hazard ratios": ("ProportionalHazards", SPLINE, misreported),
    "normal onsets": sun(20_000, NORMAL),
    "gamma onsets": sun(20_000, stats.gamma(3)),
    "truncated normal onsets": sun(20_000, TRUNCATED),
    "truncated normal onsets, prevalent": sun(20_000, TRUNCATED, recruitment=4.0),
    "a million": sun(1_000_000),
}


def fit(source: Path, task: Path) -> list[float]:
    one_core = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    environment = os.environ | one_core | {"PYTHONPATH": str(source)}
    printed = subprocess.check_output(
        [sys.executable, "-c", FIT, task], cwd=source, env=environment
    )
    return [float(word) for word in printed.split()]


def main() -> None:
    arguments, rows = read_arguments(__doc__, repetitions=3, parts=list(CASES)), {}
    with tempfile.TemporaryDirectory() as folder:
        earlier, task = Path(folder), Path(folder) / "task.pickle"
        archive = subprocess.check_output(["git", "archive", RELEASE, "recsurv"], cwd=REPOSITORY)
        subprocess.run(["tar", "x"], input=archive, cwd=earlier, check=True)
        for part in arguments.parts:
            name, options, simulate = CASES[part]
            task.write_bytes(pickle.dumps((name, options, simulate(arguments.seed))))
            turns = range(1 if part == "a million" else arguments.repetitions)
            now, then = np.min([[fit(REPOSITORY, task), fit(earlier, task)] for _ in turns], axis=0)
            rows[part] = (
                now[0],
                then[0],
                then[0] / now[0],
                1e6 * (now[1] - then[1]),
                now[2],
                then[2],
            )
    columns = ["seconds", "then", "times as fast", "gain in millionths", "peak GB", "then"]
    show(f"Against {RELEASE}", pd.DataFrame(rows, columns).T, 2)


if __name__ == "__main__":
    main()
