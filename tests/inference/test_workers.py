"""One seed gives one bootstrap, wherever its batches run."""

import os
import threading
from functools import partial

import joblib
import numpy as np
import pytest
from cases import CASES, NPMLE_CASES, TIMES
from numpy.testing import assert_array_equal
from sklearn.pipeline import make_pipeline

from recsurv import CohortTransformer, LyndenBellKDE, bootstrap
from recsurv._intervals import bootstrap as intervals
from recsurv._utils import parallel
from recsurv._utils.parallel import run_all


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(intervals, "_MAX_BATCH", 4)
    monkeypatch.setattr(intervals, "_SEARCHES_PER_BATCH", 4)


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    # The scheduler serves HTTP even with no dashboard, and parallel tests would vie for its port.
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def band(model, method="percentile", seed=0, **arguments):
    found = model.confidence_band(
        TIMES, method=method, n_resamples=10, random_state=seed, **arguments
    )
    return np.vstack([found.lower, found.upper, found.replicates])


def place():
    return os.getpid(), threading.get_ident()


@pytest.mark.parametrize("case", CASES[::3], ids=lambda case: case.name)
def test_one_seed_gives_one_result_at_any_n_jobs(case):
    model = case.model().fit(case.cohort(80 if case in NPMLE_CASES else 400))
    wanted = band(model)
    assert_array_equal(band(model, n_jobs=2), wanted)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parallel, "_SECONDS_WORTH_PROCESSES", 0)
        for backend in ("loky", "threading"):
            with joblib.parallel_config(backend):
                assert_array_equal(band(model, n_jobs=2), wanted)
    assert not np.array_equal(band(model, seed=1), wanted)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_backend_without_generators():
    model = LyndenBellKDE().fit(CASES[0].cohort())
    with joblib.parallel_config("multiprocessing"):
        spread = band(model, "auto", n_jobs=2)
    assert_array_equal(spread, band(model, "auto"))


def test_processes_start_only_for_long_work(monkeypatch):
    run = partial(run_all, [place] * 5, 2, threads=False)
    assert set(run()) == {place()}
    monkeypatch.setattr(parallel, "_SECONDS_WORTH_PROCESSES", 0)
    assert len(list(run())) == 5  # some are done here, while the processes start
    monkeypatch.setattr(parallel, "wait", lambda futures, timeout: futures[0].result())
    for threads in (False, True):
        first, *others = run(threads=threads)
        assert first == place() and all(process != os.getpid() for process, _ in others)


@pytest.mark.parametrize("configured", [False, True])
def test_long_array_work_goes_to_threads(configured, monkeypatch):
    run = partial(run_all, [place] * 5, None if configured else 2, threads=True)
    with joblib.parallel_config(n_jobs=2 if configured else None):
        assert set(run()) == {place()}
        monkeypatch.setattr(parallel, "_SECONDS_WORTH_THREADS", 0)
        _, *places = run()
    assert place() not in places and {process for process, _ in places} == {os.getpid()}


@pytest.mark.parametrize("threads", [False, True])
def test_dask_gets_all_the_work(cluster, threads):
    with joblib.parallel_config("dask"):
        found = set(run_all([os.getpid] * 8, -1, threads=threads))
    assert found <= set(cluster.run(os.getpid).values())


@pytest.mark.parametrize("name", ["forward", "deconvolved", "spline", "turnbull"])
def test_dask_gives_the_result_of_one_core(cluster, name):
    (case,) = (case for case in CASES if case.name == name)
    model = case.fitted(200)
    method = "percentile" if name == "spline" else "auto"
    with joblib.parallel_config("dask"):
        spread = band(model, method, n_jobs=-1)
    assert_array_equal(spread, band(model, method))


def test_dask_refits_a_pipeline(cluster):
    pipeline, cohort = make_pipeline(CohortTransformer(), LyndenBellKDE()), CASES[0].cohort()
    run = partial(bootstrap, pipeline, cohort, times=TIMES, n_resamples=12, random_state=0)
    with joblib.parallel_config("dask"):
        spread = run(n_jobs=-1)
    assert spread.to_frame().equals(run().to_frame())
