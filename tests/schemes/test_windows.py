"""Top codes, windows and known onsets, against exact quantiles and direct integrals."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from cases import unreliable
from heaps import RULES
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

import recsurv as rs
from recsurv.exceptions import (
    DelayedEntryWarning,
    EventCodingWarning,
    RoundingWarning,
    TailWarning,
    TopCodeWarning,
)

LEVELS = (np.arange(2000) + 0.5) / 2000
EVEN = stats.expon(scale=12).ppf(LEVELS)
#: In no order of their own, and evenly spread beside any run of `LEVELS`.
SCRAMBLED = np.arange(2000) * (np.sqrt(5) - 1) / 2 % 1
TIMES = np.array([3.0, 12, 20])
TRUTH = np.exp(-TIMES / 12)
WEIBULL = rs.ParametricSurvival(sampling="stationary")
MODELS = [WEIBULL, rs.SplineSurvival(sampling="stationary"), rs.BackwardRecurrenceSurvival()]
each_model = pytest.mark.parametrize("model", MODELS, ids=["weibull", "spline", "kernel"])


def survival(model, cohort, **options):
    return clone(model).set_params(**options).fit(cohort).predict(TIMES)


def tolerance(model):
    return 0.004 if model is WEIBULL else 0.015


def by_row(entry, limit):
    return pd.DataFrame({"entry": entry, "max_entry": limit})[entry < limit]


CUTS = {
    "top code": lambda x: rs.as_cohort({"entry": np.minimum(x, 24)}, top_code=24),
    "above the code": lambda x: rs.as_cohort({"entry": x}, top_code=24),
    "codes by row": lambda x: rs.as_cohort({"entry": x, "c": 10 + 20 * SCRAMBLED}, top_code="c"),
    "window": lambda x: rs.as_cohort({"entry": x[x < 24]}, max_entry=24),
    "windows by row": lambda x: by_row(x, 6 + 40 * SCRAMBLED),
    "both": lambda x: rs.as_cohort(by_row(x, 6 + 60 * SCRAMBLED), top_code=24),
}


@each_model
@pytest.mark.parametrize("cut", CUTS.values(), ids=CUTS)
def test_a_cut_sample_gives_the_curve(model, cut):
    assert_allclose(survival(model, cut(EVEN)), TRUTH, atol=tolerance(model))


@each_model
@pytest.mark.parametrize("cut", ["top code", "both"])
def test_with_growth(model, cut):
    cohort = CUTS[cut](stats.expon(scale=1 / (1 / 12 + 0.03)).ppf(LEVELS))
    model, atol = clone(model).set_params(onset_growth=0.03).fit(cohort), tolerance(model)
    assert_allclose(model.predict(TIMES), TRUTH, atol=atol)
    with pytest.warns(TailWarning):
        assert model.predict(36).item() == pytest.approx(np.exp(-3), abs=0.01)


@each_model
@pytest.mark.parametrize(
    ("rounding", "rounded"), [("down", np.floor), ("nearest", np.round), ("up", np.ceil)]
)
def test_with_coarse_rounding(model, rounding, rounded):
    limit = 8 + 50 * SCRAMBLED
    table = by_row(EVEN, limit).assign(entry=lambda rows: 4 * rounded(rows["entry"] / 4))
    cohort = rs.as_cohort(table, top_code=28, resolution=4, rounding=rounding)
    assert_allclose(survival(model, cohort), TRUTH, atol=2 * tolerance(model))


def expected_answers(code, limit):
    """A frequency table of heaped months, with the counts that a large sample expects."""
    true = (np.arange(20 * limit) + 0.5) / 20
    six, twelve = RULES["logistic"](true)
    six, twelve = six * (true >= 3), twelve * (true >= 6)
    answers = np.r_[np.floor(true), 6 * np.round(true / 6), 12 * np.round(true / 12)]
    mass = np.r_[1 - six, six - twelve, twelve] * np.tile(np.exp(-true / 12), 3)
    counts = pd.Series(mass).groupby(np.minimum(answers, code)).sum()
    table = {"entry": counts.index, "frequency": np.round(20_000 * counts / counts.sum()).values}
    return rs.as_cohort(table, top_code=code, max_entry=limit, resolution=1)


@each_model
@pytest.mark.parametrize(("code", "limit"), [(24, 200), (27, 200), (99, 32), (24, 40)])
def test_heaps_cross_the_code_and_the_window(model, code, limit):
    """True durations of 18 are heaped to a code of 24, and those of 30 out of a window of 32."""
    found = survival(model, expected_answers(code, limit), heaping=(6, 12))
    assert_allclose(found, TRUTH, atol=tolerance(model))


@unreliable
@each_model
def test_clusters_of_copies_widen_the_intervals_as_they_should(model):
    rows = CUTS["both"](EVEN).iloc[::5]
    rows = rows.assign(sampling_cluster=np.arange(len(rows)))
    bands = [
        clone(model).fit(cohort).confidence_band([12], n_resamples=200, random_state=0)
        for cohort in (rows.drop(columns="sampling_cluster"), pd.concat([rows] * 4))
    ]
    single, copied = (band.upper - band.lower for band in bands)
    assert 0.85 < copied.item() / single.item() < 1.5


@pytest.mark.parametrize("growth", [0, 0.05, -0.02])
def test_each_kind_of_row_against_its_integrals(growth):
    cohort = pd.DataFrame(
        {
            "backward_lower": [5, 3, 20, np.nan, 6, 20, 9],
            "backward_upper": [5, 9, np.inf, np.nan, 6, np.inf, 9],
            "forward": [np.nan, np.nan, np.nan, 4, 7, 2, 1],
            "event": [np.nan, np.nan, np.nan, 1, 0, 1, 1],
            "min_entry": [2, 4, 0, 1, 0, 3, np.nan],
            "max_entry": [30, 8, 26, 15, 10, np.inf, np.nan],
        }
    )
    model = clone(WEIBULL).set_params(onset_growth=growth)
    fitted = model.fit({"entry": stats.halfnorm(scale=12).ppf(LEVELS)}).distribution_

    def area(function, low, high, later=0):
        return integrate.quad(lambda a: function(a + later) * np.exp(-growth * a), low, high)[0]

    sf, pdf = fitted.sf, fitted.pdf
    wanted = [
        sf(5) * np.exp(-5 * growth) / area(sf, 2, 30),
        area(sf, 4, 8) / area(sf, 4, 8),
        area(sf, 20, 26) / area(sf, 0, 26),
        area(pdf, 1, 15, 4) / area(sf, 1, 15),
        sf(13) * np.exp(-6 * growth) / area(sf, 0, 10),
        area(pdf, 20, 200, 2) / area(sf, 3, 200),
        pdf(10) * np.exp(-9 * growth) / area(sf, 0, 200),
    ]
    assert_allclose(model.score_samples(cohort), np.log(wanted), atol=1e-5)


@pytest.mark.parametrize("kind", [rs.AcceleratedFailureTime, rs.ProportionalHazards])
def test_an_age_limit_in_one_group_is_no_effect(kind):
    old = np.repeat([0, 1], 1000)
    entry, limit = np.tile(EVEN[::2], 2), np.where(old, 10 + 30 * SCRAMBLED, np.inf)
    X, cohort = old[entry < limit, np.newaxis], by_row(entry, limit)
    assert abs(kind(sampling="stationary").fit(X, cohort).coef_.item()) < 0.02
    assert abs(kind(sampling="stationary").fit(X, cohort[["entry"]]).coef_.item()) > 0.3


def test_a_window_bounds_the_cured():
    entry = np.linspace(0, 60, 6001)
    area = integrate.cumulative_trapezoid(0.2 + 0.8 * np.exp(-entry / 5), entry, initial=0)
    cohort = rs.as_cohort({"entry": np.interp(LEVELS * area[-1], area, entry)}, max_entry=60)
    model = rs.ParametricSurvival("exponential", cure=True, sampling="stationary").fit(cohort)
    assert model.cure_fraction_ == pytest.approx(0.2, abs=0.002)


def test_after_a_min_entry_the_kernel_curve_is_conditional_and_says_so():
    cohort = rs.as_cohort({"entry": EVEN[EVEN > 3]}, min_entry=3)
    with pytest.warns(DelayedEntryWarning, match=r"conditional on lasting that long.*start=3"):
        model = rs.BackwardRecurrenceSurvival().fit(cohort)
    assert_allclose(model.predict(TIMES), TRUTH / TRUTH[0], atol=0.015)
    assert model.summary(n_resamples=20).loc["start", "estimate"] == 3
    assert_allclose(survival(model, cohort, start=3), model.predict(TIMES))
    assert_allclose(survival(WEIBULL, cohort), TRUTH, atol=0.004)
    with pytest.warns(DelayedEntryWarning):
        clone(WEIBULL).fit(cohort).predict(1)


def test_windows_that_open_late_for_some():
    first = np.where(SCRAMBLED < 0.5, 0, 20 * SCRAMBLED - 10)
    cohort = pd.DataFrame({"entry": EVEN, "min_entry": first})[first < EVEN]
    assert_allclose(survival(MODELS[2], cohort), TRUTH, atol=0.015)


@unreliable
def test_a_spline_cannot_gain_from_a_hazard_before_the_window():
    """Where survival to the window was tiny, its integral came out too small."""
    for seed in range(4):
        entry = np.random.default_rng(seed).uniform(0, np.random.default_rng(9).gamma(5, size=900))
        cohort = rs.as_cohort(
            {"entry": entry[(entry > 0.5) & (entry < 6)]}, min_entry=0.5, max_entry=6
        )
        model = rs.SplineSurvival(sampling="stationary", start=0.5).fit(cohort)
        assert model.converged_ and abs(model.predict(3).item() - stats.gamma(4).sf(3)) < 0.2


def test_whole_months_from_a_min_entry_are_seen_to_be_rounded():
    cohort = rs.as_cohort({"entry": np.floor(EVEN[EVEN > 3])}, min_entry=3)
    with pytest.warns(RoundingWarning, match="exactly 3. All are read as rounded down"):
        assert_allclose(survival(WEIBULL, cohort), TRUTH, atol=0.004)


def test_a_top_code_leaves_the_mean_known_and_a_window_does_not():
    coded, cut = (clone(MODELS[2]).fit(CUTS[name](EVEN)) for name in ("top code", "window"))
    assert coded.mean_ == pytest.approx(12, rel=0.02)
    for ask in (lambda: cut.mean_), (lambda: cut.predict(30)), (lambda: coded.predict(30)):
        with pytest.warns(TailWarning, match="end at 24"):
            ask()
    far = clone(MODELS[2]).fit({"entry": EVEN, "max_entry": EVEN * 0 + 1e4})
    assert far.mean_ == pytest.approx(clone(MODELS[2]).fit(EVEN).mean_, rel=0.005)


@pytest.mark.parametrize("boundary", ["log-linear", "linear", "grenander"])
def test_every_boundary_takes_a_top_code_and_refuses_a_window(boundary):
    model = rs.BackwardRecurrenceSurvival(boundary=boundary, start=3)
    coded, whole = (
        survival(model, rs.as_cohort({"entry": np.floor(EVEN)}, top_code=code, resolution=1))
        for code in (24, None)
    )
    assert_allclose(coded, whole, atol=0.01)
    with pytest.raises(ValueError, match=r"`max_entry`.*needs the default method"):
        model.fit(CUTS["window"](EVEN))


FLEET = stats.rv_histogram(([5, 9, 2, 0, 6, 3], 6 * np.arange(7.0)), density=False)


def fleet_ages():
    ages = np.linspace(0, 36, 36_001)
    area = np.cumsum(FLEET.pdf(ages) * np.exp(-ages / 12))
    return np.interp(LEVELS * area[-1], area, ages)


@each_model
@pytest.mark.parametrize("resolution", [None, 1])
def test_a_histogram_of_onsets(model, resolution):
    ages = np.floor(fleet_ages()) if resolution else fleet_ages()
    cohort = rs.as_cohort({"entry": ages}, resolution=resolution)
    model = clone(model).set_params(entry_distribution=FLEET).fit(cohort)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(TIMES), TRUTH, atol=0.015)
    with pytest.raises(ValueError, match="`entry_distribution`"):
        model.fit(rs.as_cohort({"entry": np.append(ages, 20)}, resolution=resolution))


def test_a_histogram_against_its_exact_integrals():
    model = rs.ParametricSurvival("exponential", entry_distribution=FLEET(scale=2))
    scale = model.fit({"entry": 2 * fleet_ages()}).distribution_.mean()
    size = (
        FLEET.pdf(3 + 6 * np.arange(6)) / 2 @ -np.diff(scale * np.exp(-12 * np.arange(7) / scale))
    )
    wanted = np.log(FLEET.pdf(5) / 2 * np.exp(-10 / scale) / size)
    assert model.score_samples({"entry": [10]}) == pytest.approx(wanted, abs=1e-7)


@pytest.mark.parametrize("cut", [*CUTS.values(), None], ids=[*CUTS, "fleet"])
def test_the_kernel_scores_rows_as_the_likelihood_does(cut):
    options, cohort = {"entry_distribution": None if cut else FLEET}, {"entry": fleet_ages()}
    cohort = cut(EVEN) if cut else cohort
    kernel, family = (clone(m).set_params(**options).fit(cohort) for m in (MODELS[2], WEIBULL))
    assert_allclose(kernel.score_samples(cohort), family.score_samples(cohort), atol=0.1)
    assert kernel.score(cohort) == pytest.approx(family.score(cohort), abs=0.003)


@unreliable
def test_in_a_search():
    table = pd.DataFrame({"months": EVEN, "limit": 6 + 60 * SCRAMBLED}).query("months < limit")
    reader = rs.CohortTransformer(backward="months", max_entry="limit", top_code=24)
    grid = {"backwardrecurrencesurvival__bandwidth": [2, 4]}
    search = GridSearchCV(
        make_pipeline(reader, MODELS[2]), grid, cv=KFold(2, shuffle=True, random_state=0)
    )
    assert_allclose(search.fit(table).predict(TIMES), TRUTH, atol=0.015)


@pytest.mark.parametrize(
    ("rounding", "code", "wanted"),
    [("down", 36, 36), ("nearest", 36, 35.5), ("up", 36, 35), ("down", 35.5, 36)],
)
def test_where_a_rounded_code_begins(rounding, code, wanted):
    cohort = rs.as_cohort({"entry": [35, 36, 40]}, top_code=code, resolution=1, rounding=rounding)
    assert_array_equal(cohort["backward_lower"], [wanted - 1, wanted, wanted])
    assert_array_equal(cohort["backward_upper"], [wanted, np.inf, np.inf])


def test_a_number_maps_no_column_and_no_column_is_captured():
    table = {"entry": [1, 40], "forward": [2, 3], "follow_up": [5, 5], "top_code": [1, 1]}
    cohort = rs.as_cohort(table, top_code=36, max_entry=50)
    assert cohort["time"].tolist()[0] == 3 and np.isnan(cohort["time"][1])
    assert cohort[["max_entry", "follow_up", "top_code"]].iloc[0].tolist() == [50, 5, 1]
    assert rs.as_cohort([1, 40], top_code=36)["backward_upper"].tolist() == [1, np.inf]
    dates = {"onset": ["2020-01-01"], "recruitment": ["2020-01-15"]}
    assert rs.as_cohort(dates, max_entry=pd.Timedelta(days=21), unit="weeks")["max_entry"][0] == 3


@pytest.mark.parametrize(
    ("table", "arguments", "message"),
    [
        ({"entry": [1, 30]}, {"max_entry": 24}, "outside its window.* row 1"),
        ({"entry": [1, 30]}, {"min_entry": 2}, "outside its window.* row 0"),
        ({"entry": [3]}, {"min_entry": 3, "max_entry": 3}, "not above `min_entry`"),
        ({"entry": [3]}, {"top_code": -1}, "`top_code` must be a finite number above 0"),
        ({"entry": [3]}, {"max_entry": "age"}, "`max_entry='age'` is not a column"),
        ({"entry": [3], "c": [-2]}, {"top_code": "c"}, "is negative"),
        ({"time": [3]}, {"top_code": 2}, "`top_code` needs backward times"),
        ({"entry": [3], "time": [5]}, {"top_code": 3}, "Give `forward` instead"),
    ],
)
def test_bad_tables(table, arguments, message):
    with pytest.raises(ValueError, match=message):
        rs.as_cohort(table, **arguments)


@each_model
def test_a_last_whole_month_lies_outside_a_window_that_ends_at_it(model):
    cohort = rs.as_cohort({"entry": np.floor(EVEN[EVEN < 25])}, max_entry=24, resolution=1)
    with pytest.raises(ValueError, match="23 completed months"):
        clone(model).fit(cohort)


FOLLOWED = pd.DataFrame({"entry": EVEN[::10], "forward": EVEN[::10][SCRAMBLED[:200].argsort()]})


@pytest.mark.parametrize(
    "fit",
    [
        rs.ForwardRecurrenceSurvival().fit,
        rs.LengthBiasedNPMLE().fit,
        rs.DeconvolvedKDE(stats.norm()).fit,
        rs.ParametricSurvival(error=stats.norm()).fit,
        rs.stationarity_test,
    ],
)
def test_who_cannot_use_a_window_says_who_can(fit):
    with pytest.raises(ValueError, match=r"`max_entry`.*likelihood"):
        fit(FOLLOWED.assign(max_entry=100))


@unreliable
def test_given_the_entry_a_window_changes_nothing():
    for model in rs.KaplanMeier(), rs.ParametricSurvival():
        assert_allclose(survival(model, FOLLOWED.assign(max_entry=99)), survival(model, FOLLOWED))
    with pytest.raises(ValueError, match="no backward time to bound"):
        rs.KaplanMeier().fit({"time": [1, 2], "min_entry": [0.5, 0.5]})


@pytest.mark.parametrize(
    "model", [rs.KaplanMeier(), rs.LyndenBellKDE(), rs.Turnbull(), rs.ParametricSurvival()], ids=str
)
def test_who_cannot_use_a_top_code_says_who_can(model):
    with pytest.raises(ValueError, match=r"`top_code`.*stationary"):
        model.fit(rs.as_cohort(FOLLOWED, top_code=30))


@unreliable
@pytest.mark.filterwarnings("ignore:The fit did not converge")
@each_model
@pytest.mark.parametrize("resolution", [None, 1])
def test_an_undeclared_pile_is_told_of(model, resolution):
    entry = np.minimum(np.floor(EVEN) if resolution else EVEN, 36)
    with pytest.warns(TopCodeWarning, match=r"largest value, in 100 rows.*top_code"):
        clone(model).fit(rs.as_cohort({"entry": entry}, resolution=resolution))


@unreliable
def test_a_level_density_a_last_heap_and_a_few_groups_are_no_pile():
    heaped = expected_answers(999, 48)[["backward_lower", "backward_upper", "frequency"]]
    with warnings.catch_warnings():
        warnings.simplefilter("error", TopCodeWarning)
        for cohort in rs.as_cohort({"entry": np.arange(6000) % 60}, resolution=1), heaped:
            clone(MODELS[2]).set_params(heaping=(6, 12)).fit(cohort)
        rs.KaplanMeier().fit({"entry": np.repeat([0, 1, 2], [9, 9, 182]), "time": 3 + EVEN[::10]})


@each_model
def test_flags_beside_backward_times_are_never_ignored_in_silence(model):
    table, wanted = {"entry": np.minimum(EVEN, 24), "event": EVEN < 24}, CUTS["top code"](EVEN)
    assert rs.as_cohort(table, top_code=24).equals(wanted)
    with pytest.warns(TopCodeWarning, match="read as a top code"):
        assert_allclose(survival(model, table), survival(model, wanted))
    with pytest.warns(TopCodeWarning, match="read as a top code"):
        clone(model).fit({"entry": table["entry"]}, table["event"])
    for flags in SCRAMBLED < 0.2, np.ones(2000), np.zeros(2000):
        with pytest.warns(EventCodingWarning, match="`top_code`.*`follow_up`"):
            clone(model).fit({"entry": EVEN, "event": flags})
