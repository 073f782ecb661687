"""Record what the installed release gives, with its pickles, in `tests/stored`.

Run `python tests/compat/record.py` once for each release, on the oldest supported dependencies.
"""

import inspect
import lzma
import pickle
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from threadpoolctl import threadpool_limits

TESTS = Path(__file__).parents[1]
sys.path.append(str(TESTS / "support"))

from answers import SEEDED, TIMES, answers, call, fit_and_list_warnings  # noqa: E402
from cases import CASES, PAPER, mixed_cohort, rounded  # noqa: E402
from heaps import heaped  # noqa: E402
from interval_cohorts import doubly_censored, inspected  # noqa: E402
from schemes import NORMAL, RISING, SCHEMES, everything, misreported  # noqa: E402
from surveys import survey  # noqa: E402

import recsurv as rs  # noqa: E402
from recsurv import datasets, metrics  # noqa: E402

COHORT = datasets.make_recurrence_times(70, follow_up=4, random_state=0).cohort
WEIGHTED = COHORT.assign(sampling_weight=[2, 5] * 35, frequency=[1] * 60 + [3] * 10)
GROUPED = COHORT.assign(arm=["a", "b"] * 35)
WITH_COVARIATES = datasets.make_regression_cohort(60, follow_up=4, random_state=0).cohort
X = WITH_COVARIATES[["x0", "x1"]].to_numpy()
STUDY = datasets.make_dementia_study(120, random_state=0).cohort
DATES = {"onset": "onset_date", "recruitment": "recruitment_date", "exit": "exit_date"}
COLUMNS = DATES | {"event": "status", "event_values": "dead", "unit": "years"}
FAMILIES = ("exponential", "weibull", "gamma", "lognormal", "loglogistic", "generalized_gamma")


def every_estimator():
    for case in CASES:
        cohort = case.cohort(60)
        yield case.name, case.model(), cohort
        yield f"{case.name}, rounded", case.model(), rounded(cohort, 0.5)
        yield f"{case.name}, weighted", case.model(), cohort.assign(sampling_weight=[1, 3] * 30)


def kernels_and_steps():
    whole = np.floor(COHORT[["entry", "time", "event"]])
    declared = rs.as_cohort(whole, resolution=1)
    yield "the paper's", rs.ForwardRecurrenceSurvival(**PAPER), COHORT
    for boundary, kernel in (("transform", "biweight"), ("linear", "box"), ("none", "gaussian")):
        for kind in (rs.ForwardRecurrenceSurvival, rs.LyndenBellKDE, rs.KernelHazard):
            yield f"{kind.__name__}, {boundary}", kind(boundary=boundary, kernel=kernel), WEIGHTED
    for rule in ("cv", "plugin", "scott", "silverman"):
        yield f"bandwidth {rule}", rs.BackwardRecurrenceSurvival(bandwidth=rule), whole["entry"]
    for way in ("down", "nearest", "up", "none"):
        yield f"rounding {way}", rs.BackwardRecurrenceSurvival(rounding=way), whole["entry"] + 1
    for model in (rs.BackwardRecurrenceSurvival(), rs.KaplanMeier(), rs.LyndenBellKDE()):
        yield f"{type(model).__name__}, resolution", model, declared
    for kind in (rs.KaplanMeier, rs.NelsonAalen, rs.LyndenBellKDE, rs.KernelHazard):
        model = kind(start=0.3, min_at_risk=3, tail="exponential")
        yield f"{kind.__name__}, guarded", model, WEIGHTED
    yield "binomial variance", rs.NelsonAalen(variance="binomial", tail="efron"), mixed_cohort()
    reported = datasets.make_prevalent_cohort(60, error=NORMAL, random_state=0).cohort
    for name, arguments in {
        "conditional": {"sampling": "conditional", "late_onset": "truncate"},
        "known entry": {"entry_distribution": stats.uniform(0, 5), "kernel": "biweight"},
        "cross-validated": {"bandwidth": "cv", "method": "fourier"},
    }.items():
        yield f"deconvolved, {name}", rs.DeconvolvedKDE(NORMAL, **arguments), reported
    yield "deconvolved, incident", rs.DeconvolvedKDE(NORMAL), CASES[4].cohort(50)
    yield "deconvolved, mixed", rs.DeconvolvedKDE(stats.expon(scale=0.1)), mixed_cohort()


def likelihoods():
    rng, steady = np.random.default_rng(0), {"sampling": "stationary"}
    for k, scheme in enumerate(SCHEMES):
        model = rs.ParametricSurvival(**scheme.arguments)
        yield f"rows of kind {k}", model, scheme.simulate(rng, 30)
    for family in FAMILIES:
        yield family, rs.ParametricSurvival(family, **steady), everything(rng, 50)
    spline = rs.SplineSurvival(**steady, error=NORMAL, tail="exponential", smoothing=1)
    yield "spline, every row", spline, everything(rng, 40)
    for name, backward in {
        "down": rng.geometric(0.3, 60) - 1,
        "nearest": rng.exponential(3, 200).round(),
        "off a lattice": np.append([0, 0], rng.exponential(2, 50)),
    }.items():
        yield f"zeros, {name}", rs.ParametricSurvival(**steady), {"backward": backward}
    # On these entries alone the maximum is so flat that builds of NumPy differ in the fifth digit.
    yield "spline, known entry", rs.SplineSurvival(entry_distribution=RISING), COHORT
    yield "zero entries", rs.ParametricSurvival(**steady), mixed_cohort()
    scaled = rs.ParametricSurvival(**steady, error=NORMAL, estimate_error_scale=True)
    yield "error scale", scaled, misreported(NORMAL)(rng, 30)
    yield "no maximum", rs.ParametricSurvival(max_iter=1), COHORT
    for kind in (rs.AcceleratedFailureTime, rs.ProportionalHazards):
        for family in ("weibull", "lognormal", "spline"):
            yield f"{kind.__name__}, {family}", kind(family, smoothing=1), X, WITH_COVARIATES
        weighted = WITH_COVARIATES[["entry"]].assign(sampling_weight=[1, 2] * 30)
        yield f"{kind.__name__}, ridge", kind(alpha=1, **steady), X, weighted
    yield "regression, error", rs.AcceleratedFailureTime(error=NORMAL), X, WITH_COVARIATES
    yield "regression, collinear", rs.ProportionalHazards(), X[:, [0, 0]], WITH_COVARIATES


def maxima():
    yield "Turnbull, truncated", rs.Turnbull(start=0.5), inspected(60, left=0.5, right=0.3)
    yield "Vardi, totals", rs.LengthBiasedNPMLE(tail="gill"), COHORT[["time", "event"]]
    yield "Vardi, zero entries", rs.LengthBiasedNPMLE(), mixed_cohort()
    yield "Sun", rs.DoublyCensoredNPMLE(), doubly_censored(30, recruitment=4.0)
    known = rs.DoublyCensoredNPMLE(stats.norm(2, 2))
    yield "Sun, known onsets", known, doubly_censored(30, step=0.5, cutoff=7)
    jointly = rs.DoublyCensoredNPMLE("estimate", n_init=2)
    yield "Sun, estimated onsets", jointly, doubly_censored(30, end=6, step=0.5)


def designs_and_trends():
    rng, steady = np.random.default_rng(0), {"sampling": "stationary"}
    clustered = survey(18, 4)
    months = rs.as_cohort({"backward": heaped(rng.exponential(12, 150), rng)[0]}, resolution=1)
    for model in (rs.BackwardRecurrenceSurvival(), rs.KaplanMeier(), rs.SplineSurvival(**steady)):
        yield f"{type(model).__name__}, survey", model, clustered
    yield "heaped kernel", rs.BackwardRecurrenceSurvival(heaping=(6, 12)), months
    yield "heaped family", rs.ParametricSurvival(**steady, heaping=(6, 12)), months
    for kind in (rs.ForwardRecurrenceSurvival, rs.BackwardRecurrenceSurvival, rs.LengthBiasedNPMLE):
        yield f"{kind.__name__}, growth", kind(onset_growth=0.1), COHORT
    yield "log-linear", rs.ForwardRecurrenceSurvival(boundary="log-linear"), COHORT
    yield "estimated growth", rs.ParametricSurvival(**steady, onset_growth="estimate"), COHORT
    yield "gompertz", rs.ParametricSurvival("gompertz", start=0.2), COHORT
    time = np.where(rng.random(80) < 0.3, 9.0, rng.weibull(2, 80))
    yield "cure", rs.ParametricSurvival(cure=True), {"time": time, "event": time < 9}


def wrappers():
    reader, grid = rs.CohortTransformer(**COLUMNS), {"bandwidth": [0.5, 1, 2]}
    yield "transformer", reader, STUDY
    search = GridSearchCV(rs.ForwardRecurrenceSurvival(), grid, cv=3)
    yield "pipeline", make_pipeline(rs.CohortTransformer(**COLUMNS), search), STUDY
    by_function = FunctionTransformer(rs.as_cohort, kw_args=COLUMNS)
    yield "function step", make_pipeline(by_function, rs.ForwardRecurrenceSurvival()), STUDY
    days = COHORT[["entry", "time"]].apply(pd.to_timedelta, unit="D")
    yield "timedeltas", rs.KaplanMeier(), days
    yield "groups", rs.Stratified(rs.KaplanMeier(), "arm"), GROUPED
    yield "features", rs.SurvivalFeatures(rs.ParametricSurvival(), at="entry"), COHORT
    scorer = partial(metrics.integrated_brier_scorer, times=[2, 3, 4])
    yield "scorer", GridSearchCV(rs.LyndenBellKDE(), grid, cv=3, scoring=scorer), COHORT
    search = GridSearchCV(
        make_pipeline(StandardScaler(), rs.ProportionalHazards()),
        {"proportionalhazards__alpha": [0, 5]},
        cv=metrics.EventStratifiedKFold(2),
        scoring=metrics.concordance_scorer,
    )
    yield "regression search", search, X, WITH_COVARIATES


def calls():
    """Each function is pickled by name, with its arguments."""
    regression, seed = rs.AcceleratedFailureTime().fit(X, WITH_COVARIATES), {"random_state": 0}
    search = GridSearchCV(rs.LyndenBellKDE(), {"bandwidth": [0.5, 1]}, cv=2)
    gaps = COHORT.assign(entry=COHORT["entry"].where(COHORT.index % 3 > 0), time=None)
    yield rs.as_cohort, [STUDY], COLUMNS
    yield rs.as_cohort, [np.floor(COHORT[["entry", "time", "event"]])], {"resolution": 1}
    yield rs.bootstrap, [search, COHORT], SEEDED | {"times": TIMES}
    yield rs.bootstrap, [rs.SplineSurvival(smoothing=1), WEIGHTED], SEEDED | {"statistic": "mean"}
    yield rs.bootstrap, [rs.Turnbull(), inspected(40)], SEEDED | {"times": TIMES}
    yield rs.bootstrap, [regression, X, WITH_COVARIATES], SEEDED | {"subjects": X[:2]}
    yield rs.predict_survival, [regression, X[:2], TIMES], {}
    for weights in ("logrank", "gehan", "tarone-ware", "peto", "fleming-harrington"):
        yield rs.logrank_test, [GROUPED, "arm", weights], {}
    yield rs.logrank_test, [WEIGHTED, [0, 0, 1, 1, 2] * 14], {"strata": [0, 1] * 35, "start": 1}
    for ties in ("auto", "published", "rounded", "discrete"):
        yield rs.stationarity_test, [rounded(WEIGHTED, 0.5)], {"ties": ties}
    yield rs.stationarity_test, [mixed_cohort(120)], {}
    yield rs.missing_onset_test, [gaps], {}
    yield rs.independence_test, [COHORT], {}
    cox = rs.CoxRegression().fit(X, WITH_COVARIATES)
    yield rs.predict_survival, [cox, X[:2], TIMES], {}
    yield rs.proportional_hazards_test, [cox, X, WITH_COVARIATES], {}
    for scorer in metrics.SCORERS.values():
        yield scorer, [regression, X, WITH_COVARIATES], {}
    yield metrics.brier_score, [regression, X, WITH_COVARIATES], {"times": TIMES}
    for name in datasets.__all__[1:]:
        yield getattr(datasets, name), [20], seed


def distributions():
    """Those that are not SciPy's own, and so name a class of recsurv."""
    yield datasets.make_staggered_study(5, random_state=0).truth
    logs = stats.norm.ppf((np.arange(50) + 0.5) / 50)
    yield rs.ParametricSurvival("generalized_gamma").fit(np.exp(logs)).distribution_


def signatures():
    """The arguments of every public function, class and method, with their kinds and defaults."""
    found = {}
    for module in (rs, datasets, metrics):
        for name in module.__all__:
            owner, path = getattr(module, name), f"{module.__name__}.{name}"
            members = [n for n in dir(owner) if n[0] != "_"] if inspect.isclass(owner) else []
            for member in ["", *members]:
                value = getattr(owner, member, None) if member else owner
                own = (getattr(value, "__module__", None) or "").startswith("recsurv")
                if own and callable(value) and not name.endswith("Warning"):
                    found[f"{path}.{member}".rstrip(".")] = [
                        (p.name, p.kind.name, repr(p.default))
                        for p in inspect.signature(value).parameters.values()
                    ]
    return found


def main():
    threadpool_limits(1)  # as in the tests: more threads add up in another order
    models = {}
    groups = every_estimator, kernels_and_steps, likelihoods, maxima, designs_and_trends, wrappers
    for cases in groups:
        for name, model, *data in cases():
            warned = fit_and_list_warnings(model, *data)
            models[name] = pickle.dumps((model, data)), warned, answers(model, *data)
    record = {
        "models": models,
        "calls": [(pickle.dumps(each), call(*each)) for each in calls()],
        "distributions": [(pickle.dumps(each), each.sf(TIMES)) for each in distributions()],
        "other names": pickle.dumps([rs.plot_lifelines]),
        "signatures": signatures(),
    }
    with lzma.open(TESTS / "stored" / f"release_{rs.__version__}.pickle.xz", "xb") as file:
        pickle.dump(record, file)


if __name__ == "__main__":
    main()
