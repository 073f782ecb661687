"""The kernel hazard and its bandwidth."""

import direct
import numpy as np
import pandas as pd
import pytest
from cases import extrapolating, mixed_cohort
from numpy.testing import assert_allclose
from scipy import integrate, stats

from recsurv import ExtrapolationWarning, KernelHazard, NelsonAalen
from recsurv._kernel.bandwidth_rules import optimal_bandwidth
from recsurv._kernel.kernels import Kernel
from recsurv.datasets import make_staggered_study


@pytest.mark.parametrize("kernel", direct.KERNELS)
@pytest.mark.parametrize("boundary", ["none", "reflect", "linear"])
@pytest.mark.parametrize("shift", [0, 50])
def test_the_estimate_is_its_formula(kernel, boundary, shift):
    cohort = mixed_cohort()
    cohort[["entry", "time"]] += shift
    times = np.linspace(shift, cohort["time"].max(), 14)
    model = KernelHazard(bandwidth=0.77, kernel=kernel, boundary=boundary).fit(cohort)
    wanted = direct.kernel_hazard(times, cohort, 0.77, kernel, boundary)
    assert_allclose(model.predict(times), wanted, rtol=1e-8, atol=1e-12)


def test_tied_survey_weights_leave_one_by_one():
    cohort = {"time": [1, 1, 9], "event": [1, 1, 0], "sampling_weight": [1, 3, 6]}
    model = KernelHazard(bandwidth=0.5, kernel="box").fit(cohort)
    assert model.predict(1) == pytest.approx(2 / 10 + 2 / 8)


@pytest.mark.parametrize("boundary", ["auto", "reflect", "transform", "none"])
def test_both_boundaries_are_corrected(boundary):
    quantiles = stats.expon.ppf((np.arange(4000) + 0.5) / 4000)
    cohort = {"entry": np.full(4000, 7), "time": 7 + quantiles.clip(max=2), "event": quantiles < 2}
    model = KernelHazard(bandwidth=0.2, boundary=boundary).fit(cohort)
    edge = 0.5 if boundary == "none" else 1
    assert_allclose(model.predict([7, 8, 9]), [edge, 1, edge], rtol=0.01)


def test_the_default_follows_a_slope_to_both_ends():
    cohort = make_staggered_study(200_000, lambda t: 1 + t, accrual=0, study_end=1, random_state=0)[
        0
    ]
    assert_allclose(KernelHazard(bandwidth=0.3).fit(cohort).predict([0, 1]), [1, 2], rtol=0.02)


def test_a_first_entry_just_after_zero_leaves_no_hole():
    times = 0.01 + stats.expon.ppf((np.arange(500) + 0.5) / 500)
    model = KernelHazard().fit({"entry": np.full(500, 0.01), "time": times})
    assert model.predict(0) == pytest.approx(1, abs=0.02)


def test_min_at_risk_moves_the_last_boundary():
    times = stats.expon.ppf((np.arange(2000) + 0.5) / 2000)
    model = KernelHazard(bandwidth=0.4, min_at_risk=100).fit(times)
    assert model.predict(times[-100]) == pytest.approx(1, abs=0.05)
    with pytest.warns(ExtrapolationWarning):
        assert model.predict(times[-99]) == 0


@extrapolating
def test_tails():
    cohort = mixed_cohort()
    end = cohort["time"].max()
    for tail in ("gill", "efron", "exponential"):
        model = KernelHazard(tail=tail).fit(cohort)
        average = model.predict_cumulative_hazard(end) / end
        assert_allclose(model.predict(end + 1), {"gill": 0, "efron": np.inf}.get(tail, average))


def test_a_narrow_kernel_integrates_to_nelson_aalen():
    cohort, times = mixed_cohort(step=1e-3).drop_duplicates("time"), [0.5005, 1.5005, 3.0005]
    model = KernelHazard(bandwidth=5e-5).fit(cohort)
    wanted = NelsonAalen().fit(cohort).predict(times)
    assert_allclose(model.predict_cumulative_hazard(times), wanted, rtol=1e-6)


def test_the_score_is_the_likelihood_since_entry():
    train, test = (
        mixed_cohort(300, step=1e-7),
        mixed_cohort(20, seed=1, step=1e-7).query("time < 4"),
    )
    model = KernelHazard().fit(train)
    exposure = [
        integrate.quad(lambda t: model.predict(t)[0], *row)[0] for row in test.to_numpy()[:4, :2]
    ]
    wanted = test["event"][:4] * np.log(model.predict(test[:4])) - exposure
    assert_allclose(model.score_samples(test[:4]), wanted, atol=1e-5)


def test_formula_four_gives_the_printed_bandwidth():
    """Zelinka's simulation 1, case A."""

    def variance(t):
        survival = np.exp(-(t**2) * (3 * t**2 - 16 * t + 24) / 12)
        return t * (2 - t) ** 2 / (100 * survival * min(2 - t, 1))

    h = optimal_bandwidth(integrate.quad(variance, 0, 2)[0], 32, Kernel("epanechnikov"))
    assert h == pytest.approx(0.4437, abs=5e-5)


@pytest.mark.parametrize(
    ("design", "n", "printed"),
    [
        ({}, 100, 0.4437),
        (
            {
                "hazard": lambda t: (1 - np.cos(np.pi * t / 50)) / 100,
                "accrual": 100,
                "study_end": 200,
            },
            200,
            23.443,
        ),
    ],
    ids=["1A", "3A"],
)
def test_the_plug_in_estimates_it(design, n, printed):
    def chosen(factor, seed):
        cohort = make_staggered_study(factor * n, **design, random_state=seed).cohort
        return KernelHazard(kernel="epanechnikov").fit(cohort).bandwidth_

    assert np.median([chosen(1, seed) for seed in range(15)]) == pytest.approx(printed, rel=0.15)
    assert chosen(1024, 0) == pytest.approx(printed / 4, rel=0.1)


def test_rounding_and_idle_weights_hardly_move_the_bandwidth():
    cohort = make_staggered_study(5000, random_state=0).cohort
    exact = KernelHazard().fit(cohort).bandwidth_
    coarse = cohort.assign(time=np.ceil(cohort["time"] / 0.03) * 0.03)
    assert KernelHazard().fit(coarse).bandwidth_ == pytest.approx(exact, rel=0.1)
    other = make_staggered_study(5000, lambda t: 3, random_state=1).cohort
    idle = pd.concat([cohort.assign(sampling_weight=1), other.assign(sampling_weight=1e-6)])
    assert KernelHazard().fit(idle).bandwidth_ == pytest.approx(exact, rel=0.1)


def test_the_bootstrap_error_is_that_of_ramlau_hansen():
    cohort = make_staggered_study(1000, entry=stats.uniform(0, 0.3), random_state=0).cohort
    times, _, at_risk = direct.risk_table(cohort)
    wanted = np.sqrt(np.sum((stats.norm.pdf(0.8, times, 0.1) / at_risk) ** 2))
    band = KernelHazard(bandwidth=0.1).fit(cohort).confidence_band([0.8], random_state=0)
    assert band.std_error == pytest.approx(wanted, rel=0.08)


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_a_vast_bandwidth_gives_the_least_squares_line(kernel):
    times, steps = np.array([1.0, 2, 3]), 1 / np.array([4, 3, 2])
    line = steps.sum() / 4 + steps @ (times - 2) * 12 / 4**3 * (times - 2)
    model = KernelHazard(bandwidth=1e9, kernel=kernel).fit([1, 2, 3, 4], [1, 1, 1, 0])
    assert_allclose(model.predict(times), line)
