"""How the likelihood estimators read rows, and what they refuse or warn of."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import extrapolating
from numpy.testing import assert_allclose, assert_array_equal
from schemes import (
    LATE,
    NORMAL,
    STATIONARY,
    TRUTH,
    WINDOW,
    alive,
    dead_by_cutoff,
    everything,
    incident,
    misreported,
    prevalent,
)
from scipy import stats
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from recsurv import (
    CohortTransformer,
    DataWarning,
    ForwardRecurrenceSurvival,
    ParametricSurvival,
    ReliabilityWarning,
    SplineSurvival,
    as_cohort,
)

NAN = np.nan


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def fit(cohort, y=None, **arguments):
    model = ParametricSurvival(**arguments).fit(cohort, y)
    return np.array([*model.params_.values(), model.log_likelihood_])


def test_one_cohort_written_in_many_ways(rng):
    c = prevalent(rng, 200)
    time, open_ = c.entry + c.forward, np.where(c.event, 0, np.inf)
    ways = [
        {"entry": c.entry, "time": time, "event": c.event},
        {"time": time, "forward": c.forward, "event": c.event},
        {"onset": 50 - c.entry, "recruitment": 50, "exit": 50 + c.forward, "event": c.event},
        {"backward": c.entry, "time_lower": time, "time_upper": time + open_},
        {"backward": c.entry, "time_lower": time, "time_upper": time, "event": c.event},
        {
            "backward_lower": c.entry,
            "backward_upper": c.entry,
            "forward": c.forward,
            "event": c.event,
        },
        {"entry": c.entry, "forward_lower": c.forward, "forward_upper": c.forward + open_},
        {"onset": 0, "recruitment": c.entry, "exit_lower": time, "exit_upper": time + open_},
        {
            "onset_lower": 0,
            "onset_upper": 0,
            "recruitment": c.entry,
            "exit": time,
            "event": c.event,
        },
        {"entry": c.entry, "time": time, "event": c.event, "max_time": np.inf},
    ]
    for arguments in ({}, STATIONARY, {"error": LATE}):
        wanted = fit(c, **arguments)
        for way in ways:
            assert_allclose(fit(pd.DataFrame(way), **arguments), wanted, rtol=1e-7)


def test_exact_and_interval_columns_share_a_table(rng):
    time = TRUTH.rvs(100, random_state=rng)
    heaped = np.arange(100) % 2 == 0
    lower, upper = np.where(heaped, np.floor(time), time), np.where(heaped, np.ceil(time), time)
    split = pd.DataFrame({"time": time, "time_lower": lower, "time_upper": upper})
    wanted = fit(split.drop(columns="time"))
    split.loc[heaped, "time"], split.loc[~heaped, ["time_lower", "time_upper"]] = NAN, NAN
    assert_array_equal(fit(split), wanted)


def test_open_ends_on_the_calendar():
    dates = {"onset": [1, 1, 2, 2], "exit_lower": [NAN, 3, 3, 6], "exit_upper": [3, 5, 4, NAN]}
    spans = {"time_lower": [0, 2, 1, 4], "time_upper": [2, 4, 2, np.inf]}
    assert_array_equal(fit(dates), fit(spans))
    before = {"onset_lower": [NAN, 7, 9, 4], "onset_upper": [5, 9, NAN, 7], "recruitment": [10] * 4}
    spans = {
        "backward_lower": [5, 1, 0, 3],
        "backward_upper": [NAN, 3, 1, 6],
        "frequency": [1, 5, 4, 2],
    }
    assert_array_equal(
        fit(before | {"frequency": [1, 5, 4, 2]}, **STATIONARY), fit(spans, **STATIONARY)
    )


def test_incident_onsets_in_intervals_ignore_the_date_of_recruitment():
    table = pd.DataFrame(
        {
            "onset_lower": [1, 2, 4, 3],
            "onset_upper": [2, 4, 4, 5],
            "exit": [5, 4.5, 7, 11],
            "cutoff": 14,
        }
    )
    marked = table.assign(recruitment=0, prevalent=False)
    assert_array_equal(fit(marked), fit(table))
    assert_array_equal(fit(as_cohort(marked)), fit(table))
    exact = {"onset": table.onset_upper, "exit": table.exit, "cutoff": table.cutoff}
    assert_array_equal(fit(table.assign(onset_lower=table.onset_upper)), fit(exact))


def test_any_two_rounded_durations_will_do(rng):
    cohort = prevalent(rng, 2000).assign(time=lambda c: c.entry + c.forward)
    wanted = fit(cohort)[:2]
    for pair in (["entry", "time"], ["entry", "forward"], ["forward", "time"]):
        tenths = as_cohort(np.floor(10 * cohort[pair]).assign(event=cohort.event), resolution=1)
        assert_allclose(fit(tenths)[:2] / [1, 10], wanted, rtol=0.03)


def test_dates_with_a_cutoff_survive_a_pipeline(rng):
    numbers = dead_by_cutoff(rng, 200)
    table = numbers.apply(lambda days: pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * days, "D"))
    model = make_pipeline(CohortTransformer(unit="weeks"), ParametricSurvival(**STATIONARY))
    assert_allclose(
        list(model.fit(table)[-1].params_.values()), fit(numbers, **STATIONARY)[:2], rtol=1e-6
    )
    with pytest.raises(ValueError, match=r"right truncation.*SplineSurvival"):
        ForwardRecurrenceSurvival().fit(numbers.assign(onset=NAN))


def test_a_time_alone_is_length_biased_only_if_the_sampling_says_so():
    times = np.array([1.0, 2, 6])
    assert fit(times, family="exponential")[0] == pytest.approx(3)
    assert fit(times, family="exponential", **STATIONARY)[0] == pytest.approx(3 / 2)
    marked = {"time": times, "prevalent": [False] * 3}
    assert fit(marked, family="exponential", **STATIONARY)[0] == pytest.approx(3)


def test_a_pile_of_zero_entries_is_incident(rng):
    new = incident(rng, 50).rename(columns={"time": "forward"}).assign(entry=0.0)
    cohort = pd.concat([prevalent(rng, 50), new], ignore_index=True)
    marked = cohort.assign(prevalent=cohort.entry > 0)
    assert_array_equal(fit(cohort), fit(marked))
    with pytest.warns(DataWarning, match="50 rows.*incident.*`prevalent`"):
        assert_array_equal(fit(cohort, **STATIONARY), fit(marked, **STATIONARY))
    assert_array_equal(fit(cohort, error=LATE), fit(marked, error=LATE))
    # Among rounded entries, zeros are nothing odd.
    cohort = prevalent(rng, 100).assign(entry=lambda c: c.entry.round())
    assert_array_equal(fit(cohort, **STATIONARY), fit(cohort.assign(prevalent=1), **STATIONARY))


@extrapolating
def test_an_error_that_shifts_the_censoring_of_incident_cases(rng):
    """Leaving out the censoring distribution would put the survival some 0.08 too high."""
    error, cohort = (
        stats.expon(scale=0.7),
        pd.DataFrame({"time": TRUTH.rvs(4000, random_state=rng)}),
    )
    limit = rng.exponential(2, 4000)
    reported = np.minimum(cohort.time, limit) + error.rvs(4000, random_state=rng)
    model = ParametricSurvival(error=error).fit(reported, cohort.time <= limit)
    assert_allclose(model.predict([1, 2]), TRUTH.sf([1, 2]), atol=0.03)


@pytest.mark.parametrize("error", [stats.norm(scale=1e-7), stats.uniform(0, 1e-6)])
def test_a_vanishing_error_changes_nothing(rng, error):
    cohort = everything(rng, 200).query("kind != 0 or event")
    assert_allclose(fit(cohort, error=error, **STATIONARY), fit(cohort, **STATIONARY), rtol=1e-5)


@pytest.mark.parametrize(
    "error",
    [
        stats.laplace(scale=0.3),
        stats.gamma(0.5, scale=0.5),
        stats.cauchy(scale=0.05),
        stats.triang(0.2, -0.3, 1),
    ],
    ids=lambda error: error.dist.name,
)
def test_errors_with_kinks_poles_and_heavy_tails(rng, error):
    """An exponential lifetime integrates out: only the mean of exp(rate times error) is left."""
    cohort = misreported(error)(rng, 300).query("0 < entry < 20")
    model = ParametricSurvival("exponential", error=error, **STATIONARY)
    rate, rows = (
        1
        / model.fit(
            cohort.assign(entry=cohort.entry.mask(cohort.index > 290, 0 if error.cdf(0) else 1))
        ).mean_,
        cohort.head(4),
    )
    tilt = [
        error.expect(
            lambda e: np.exp(rate * e),
            lb=max(-40, error.support()[0]),
            ub=min(r, error.support()[1]),
            points=[0, -0.1],
            limit=200,
        )
        for r in rows.entry
    ]
    wanted = np.log(rate ** (1 + rows.event) * tilt) - rate * (rows.entry + rows.forward)
    assert_allclose(model.score_samples(rows), wanted, atol=1e-4)


def test_using_every_row_beats_leaving_some_out(rng):
    """Onsets go missing more often where follow-up is long, which the likelihood tolerates."""
    cohort = prevalent(rng, 3000)
    cohort["entry"] = cohort.entry.mask(rng.random(3000) < np.minimum(cohort.forward / 3, 0.9))
    model, times = SplineSurvival(**STATIONARY), TRUTH.ppf([0.25, 0.5, 0.75])
    band = model.fit(cohort).confidence_band(times)
    assert np.all(np.abs(band.estimate - TRUTH.sf(times)) < 3 * band.std_error)
    with pytest.warns(ReliabilityWarning, match="too long beside the forward"):
        assert np.all(model.fit(cohort.dropna()).predict(times) < band.lower)
    assert np.all(
        model.fit(cohort[["forward", "event"]]).confidence_band(times).std_error
        > 1.5 * band.std_error
    )


def test_mixed_rows_in_scikit_learn(rng):
    cohort = everything(rng, 300)
    model = SplineSurvival(**STATIONARY).fit(cohort)
    known = cohort[["entry", "forward", "time"]].max(axis=1)
    assert_allclose(model.predict(cohort), model.predict(known))
    assert_array_equal(
        model.score_samples(pl.DataFrame(cohort.to_dict("list"))), model.score_samples(cohort)
    )
    by_hand = SplineSurvival(**STATIONARY).fit(cohort[150:]).score(cohort[:150])
    assert cross_val_score(model, cohort, cv=2)[0] == pytest.approx(by_hand)
    table = model.summary()
    counts = table.loc[["subjects", "incident", "onset unknown", "no follow-up"], "estimate"]
    assert counts.tolist() == [300, 60, 120, 60]
    assert table.loc[["events", "censored", "no follow-up"], "estimate"].sum() == 300
    assert table.loc["missing onsets", "note"] == "at random, given follow-up"
    assert model.plot().lines
    for ask in (lambda: model.at_risk([1]), lambda: model.plot(censor_marks=True)):
        with pytest.raises(ValueError, match="need an exact entry and exit"):
            ask()


def test_exact_rows_have_risk_sets():
    cohort = {"entry": [1, 3, 3, 5], "time": [7, 8, 9, 9], "event": [1, 1, 1, 0]}
    assert ParametricSurvival().fit(cohort).at_risk([0, 2, 4, 6, 8.5]).tolist() == [0, 1, 3, 4, 2]


def test_the_truth_wins_the_score(rng):
    train, test = prevalent(rng, 1000), prevalent(rng, 1000)
    naive = pd.DataFrame({"time": train.entry + train.forward, "event": train.event})
    assert SplineSurvival().fit(train).score(test) > SplineSurvival().fit(naive).score(test) + 0.02


@pytest.mark.parametrize("estimator", [SplineSurvival, ParametricSurvival])
@pytest.mark.parametrize(
    ("cohort", "arguments", "message"),
    [
        ({"forward": [1, 2]}, {}, r"missing in 2 rows \(0, 1\).*sampling='stationary'"),
        ({"backward": [1, 2]}, {}, "no follow-up.*sampling='stationary'"),
        ({"entry": [1, 1], "time": [2, NAN]}, {}, "no follow-up in row 1"),
        ({"entry": [NAN, 1], "time": [1, 2]}, {}, "beside a `time` in row 0.*`prevalent`"),
        (
            {"backward_lower": [1, 2], "backward_upper": [2, NAN], "forward": [1, 1]},
            {},
            "no end in row 1",
        ),
        ({"entry": [1, 2], "time": [2, 3], "prevalent": [1, 0]}, STATIONARY, "false, yet `entry`"),
        ({"backward": [1, 2], "max_time": [5, 5]}, STATIONARY, "right truncation but no exit"),
        (
            {"time_lower": [1, 6], "time_upper": [2, 7], "max_time": [5, 5]},
            {},
            "past the right truncation",
        ),
        (
            {"recruitment": [0, 0], "exit": [1, 9], "cutoff": [5, 5]},
            STATIONARY,
            "past the right.*row 1",
        ),
        (
            {"entry": [1, 5], "time_lower": [2, 2], "time_upper": [3, 4]},
            {},
            "contradict each other in row 1",
        ),
        (
            {"onset_lower": [0, 5], "onset_upper": [1, 6], "exit": [3, 4]},
            {},
            "contradict each other in row 1",
        ),
        ({"time": [1, 5], "time_lower": [0, 0], "time_upper": [2, 2]}, {}, "lies outside.*row 1"),
        ({"onset_lower": [0, NAN], "onset_upper": [1, 1], "exit": [3, 4]}, {}, "no bound in row 1"),
        ({"onset": [0, NAN], "exit_lower": [3, 4], "exit_upper": [4, 5]}, {}, "no date.*row 1"),
        ({"onset_lower": [0, 1], "onset_upper": [1, 2], "exit": [3, 4]}, STATIONARY, "`prevalent`"),
        (
            {"onset_lower": [0, 3], "onset_upper": [1, 4], "recruitment": [2, 2], "exit": [5, 6]},
            {},
            "before the onset's interval in row 1",
        ),
        (
            {"onset_lower": [0, 1], "onset_upper": [1, 2], "exit": [3, 5]},
            {"error": LATE},
            "both an interval",
        ),
        ([1, 2], STATIONARY | {"error": LATE, "error_model": "berkson"}, "no reported onset"),
        (
            {"time_lower": [0, 1], "time_upper": [1, NAN]},
            STATIONARY,
            "no upper end in row 1.*`event`",
        ),
        (
            {"entry": [1, 4], "time": [2, 5]},
            STATIONARY | {"entry_distribution": WINDOW},
            "No true.*row 1",
        ),
        ({"entry": [3, 0.5], "time": [5, 6]}, {"error": stats.uniform(1, 1)}, "No true.*row 1"),
        ({"entry": [1, 2], "time": [2, 2], "max_time": [5, 2]}, {}, "No true.*row 1"),
        ({"time": [1, 2], "event": [0, 0]}, {}, "no events"),
        ({"time_lower": [0, 0], "time_upper": [1, 2]}, {}, "No lifetime is known to be above 0"),
        ({"time": [1, 2], "frequency": [0, 0]}, {}, "zero weight"),
        ([1, 2], {"sampling": "auto"}, "'conditional', 'stationary'"),
        ([1, 2], {"error": 0.5}, "`error` must be a frozen"),
        ([1, 2], {"error_model": "other"}, "'classical', 'berkson'"),
        ([1, 2], {"late_onset": None}, "'clip', 'truncate'"),
        ([1, 2], {"entry_distribution": stats.uniform(-2, 1)}, "times above 0"),
    ],
)
def test_what_cannot_be_used_is_refused_with_the_remedy(estimator, cohort, arguments, message):
    with pytest.raises(ValueError, match=message):
        estimator(**arguments).fit(cohort)


def test_scoring_refuses_the_same_rows(rng):
    model = ParametricSurvival().fit(prevalent(rng, 50))
    with pytest.raises(ValueError, match="sampling='stationary'"):
        model.score({"forward": [1.0]})


def test_a_closed_interval_flagged_as_censored_warns():
    cohort = {"time_lower": [1, 2, 3, 2], "time_upper": [2, 3, 4, 5]}
    with pytest.warns(DataWarning, match="`event` is 0 in row 3.*lower end"):
        found = fit(cohort, [1, 1, 1, 0])
    assert_array_equal(found, fit(cohort | {"time_upper": [2, 3, 4, NAN]}))


@pytest.mark.parametrize("column", ["backward", "forward"])
def test_recurrence_times_tied_at_zero_are_read_as_rounded(rng, column):
    fifths = 5 * alive(rng, 2000)[0]
    for rounded, shift, words in (
        (np.floor(fifths), 0, "down"),
        (fifths.round(), 0.5, "to the near"),
    ):
        with pytest.warns(DataWarning, match=f"exactly 0.*rounded {words}.*resolution"):
            model = ParametricSurvival(**STATIONARY).fit({column: rounded})
        cells = {
            f"{column}_lower": (rounded - shift).clip(0),
            f"{column}_upper": rounded + 1 - shift,
        }
        assert_allclose(
            [*model.params_.values(), 2000 * model.score({column: rounded})],
            fit(cells, **STATIONARY),
        )
    with pytest.warns(DataWarning, match="taken as exact.*rounded up"):
        assert fit({column: np.ceil(fifths)}, **STATIONARY)[1] > 10.5
    with pytest.warns(DataWarning, match="below the next value"):
        assert fit({column: np.r_[0, 0, fifths]}, **STATIONARY)[1] == pytest.approx(10, rel=0.1)


def test_recurrence_times_that_grow_more_frequent_warn(rng):
    with pytest.warns(ReliabilityWarning, match="more frequent with length"):
        fit({"forward": rng.gamma(5, size=500)}, **STATIONARY)
    groups = {"backward_lower": [0, 1, 2, 4], "backward_upper": [1, 2, 4, 9]}
    with pytest.warns(ReliabilityWarning, match="more frequent with length"):
        fit(groups | {"frequency": [100, 600, 300, 100]}, **STATIONARY)


def test_a_scheme_that_does_not_match_the_rows_warns(rng):
    with pytest.warns(ReliabilityWarning, match="late_onset='truncate'"):
        fit(misreported(NORMAL, truncate=True)(rng, 500), error=NORMAL)
    with pytest.warns(UserWarning, match="`entry_distribution` changes nothing"):
        fit(prevalent(rng, 50, WINDOW), entry_distribution=WINDOW)
