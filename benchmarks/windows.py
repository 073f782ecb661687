"""Top codes, windows and snapshots, on a new simulated distribution for each sample.

"cuts" compares the error of S below a cut with that from the same sample uncut, and counts the 95%
intervals that cover. "combined" adds rounding, heaps, growth, clusters or known onsets. "snapshots"
gives the error of the risk from estimators that must place each exit. "alarms" counts warnings of
a pile at the top, and "speed" times a million customers.
"""

import warnings

import numpy as np
import pandas as pd
from common import best_times, read_arguments, repeat, show
from heaps import heaped
from random_lifetimes import KINDS, LEVELS, random_lifetime
from scipy import optimize, stats
from surveys import clustered_uniforms

import recsurv as rs
from recsurv.exceptions import TopCodeWarning

MONTHS = 10  # in a median lifetime, where answers come in months
LOST = 0.2


def limits_that_lose_a_fifth(entry, rng):
    """One for each row, up to four times as long as the shortest."""
    shape = rng.uniform(1, 4, entry.size)
    scale = optimize.brentq(lambda s: np.mean(entry > s * shape) - LOST, 0, entry.max())
    return scale * shape


def cut(name: str, entry: np.ndarray, rng) -> tuple[dict, np.ndarray, float]:
    """The arguments of `as_cohort` or its columns, the rows that are kept, and the last cut."""
    top, everyone = np.quantile(entry, 1 - LOST), np.ones(entry.size, dtype=bool)
    if name == "top code":
        return {"top_code": top}, everyone, top
    if name == "max_entry":
        return {"max_entry": top}, entry < top, top
    if name == "max_entry by row":
        limit = limits_that_lose_a_fifth(entry, rng)
        return {"max_entry": limit}, entry < limit, limit.max()
    low, high = np.quantile(entry, [LOST / 2, 1 - LOST / 2])
    return {"min_entry": low, "max_entry": high}, (entry > low) & (entry < high), high


def cohort_of(columns: dict, scheme: dict, kept: np.ndarray, **arguments) -> pd.DataFrame:
    table = pd.DataFrame(columns | scheme)[kept]
    return rs.as_cohort(table, **{name: name for name in scheme}, **arguments)


def judged(model, times, truth, seed: int) -> list[float]:
    """The sum of the squared errors, and the number of intervals that cover."""
    band = model.confidence_band(times, n_resamples=200, random_state=seed)
    covered = (band.lower <= truth) & (band.upper >= truth)
    return [np.sum((band.estimate - truth) ** 2), covered.sum()]


def cut_trial(name: str, kind: str, n: int, seed: int) -> list[list[float]]:
    rng = np.random.default_rng(seed)
    lifetime = random_lifetime(kind, rng)
    entry = lifetime.cross_section(n, rng)["entry"].to_numpy()
    scheme, kept, end = cut(name, entry, rng)
    start, times, found = scheme.get("min_entry"), lifetime.isf(LEVELS), []
    times = times[(times < end) & (times > (start or 0))]
    truth = lifetime.sf(times) / lifetime.sf(start or 0)
    for model in rs.BackwardRecurrenceSurvival(), rs.SplineSurvival(sampling="stationary"):
        if not times.size:
            found.append([0, 0, 0, 0])
            continue
        model.set_params(start=start)
        uncut = np.sum((model.fit({"entry": entry}).predict(times) - truth) ** 2)
        model.fit(cohort_of({"entry": entry}, scheme, kept))
        found.append([*judged(model, times, truth, seed), uncut, times.size])
    return found


def combined_trial(name: str, design: str, kind: str, n: int, seed: int) -> list[list[float]]:
    rng = np.random.default_rng(seed)
    lifetime, options, columns, arguments = random_lifetime(kind, rng), {}, {}, {}
    growth = rng.uniform(0.05, 0.5) * (design == "growth")
    levels = None
    if design == "survey":
        cluster = np.arange(n) // 20
        levels = clustered_uniforms(rng, cluster, 0.2)
        columns = {"sampling_cluster": cluster, "sampling_weight": rng.uniform(1, 3, n)}
    size = n * (4 if design == "known onsets" else 1)
    entry = MONTHS * lifetime.cross_section(size, rng, growth, levels)["entry"].to_numpy()
    if design == "known onsets":  # eight periods of deliveries, which differ up to tenfold
        edges, counts = np.linspace(0, np.quantile(entry, 0.95), 9), rng.uniform(0.1, 1, 8)
        options["entry_distribution"] = onsets = stats.rv_histogram((counts, edges), density=False)
        entry = entry[rng.random(size) < onsets.pdf(entry) / onsets.pdf(edges[:-1]).max()][:n]
    scheme, kept, end = cut(name, entry, rng)
    answers = entry
    if design in ("rounded", "heaped"):
        answers = heaped(entry, rng)[0] if design == "heaped" else np.floor(entry)
        arguments, options = {"resolution": 1}, {"heaping": (6, 12)} if design == "heaped" else {}
    cohort, found = cohort_of({"entry": answers} | columns, scheme, kept, **arguments), []
    times = MONTHS * lifetime.isf(LEVELS)
    below = (times < end) | (np.arange(times.size) == 0)
    for model in rs.BackwardRecurrenceSurvival(), rs.SplineSurvival(sampling="stationary"):
        model.set_params(onset_growth=growth / MONTHS, **options).fit(cohort)
        found.append([*judged(model, times[below], LEVELS[below], seed), np.nan, below.sum()])
    return found


def report(title: str, trial, cells: list[tuple], arguments) -> None:
    n, rows = arguments.sizes[0], {}
    results = repeat(trial, [(*cell, kind, n) for cell in cells for kind in KINDS], arguments)
    totals = results.sum(axis=1).reshape(len(cells), len(KINDS), 2, 4)
    for cell, by_kind in zip(cells, totals, strict=True):
        for k, model in enumerate(("kernel", "spline")):
            squares, covered, uncut, size = by_kind[:, k].sum(axis=0)
            worst = np.min(by_kind[:, k, 1] / by_kind[:, k, 3])
            error = np.sqrt(squares / size)
            rows[*cell, model] = [
                error,
                np.sqrt(squares / uncut),
                100 * covered / size,
                100 * worst,
            ]
    table = pd.DataFrame(rows, ["error", "over uncut", "covered", "worst kind"]).T
    show(title, table.dropna(axis=1))


def snapshot_trial(risk: float, kind: str, n: int, seed: int) -> list[float]:
    """The squared error of the risk between the looks, and the log hazard ratio, which is 0.7."""
    rng = np.random.default_rng(seed)
    lifetime, x = random_lifetime(kind, rng), rng.integers(2, size=(n, 1))
    entry = rng.uniform(0, lifetime.isf(0.05), n)

    def risks(entry, length):
        return 1 - lifetime.sf(entry + length) / lifetime.sf(entry)

    length = optimize.brentq(lambda d: risks(entry, d).mean() - risk, 0, 1e4)
    plain, shifted = (
        rs.as_cohort({"entry": entry, "event": rng.random(n) < p}, follow_up=length)
        for p in (
            risks(entry, length),
            1 - (1 - risks(entry, length)) ** np.exp(0.7 * x[:, 0] - 0.35),
        )
    )
    at = np.quantile(entry, [0.1, 0.3, 0.5, 0.7])
    fits = (model.fit(plain) for model in (rs.KaplanMeier(start=at[0]), rs.SplineSurvival()))
    errors = [1 - fit.predict_survival(at + length, given=at) - risks(at, length) for fit in fits]
    regressions = rs.CoxRegression(), rs.ProportionalHazards("spline")
    return [*np.mean(np.square(errors), axis=1), *(m.fit(x, shifted).coef_[0] for m in regressions)]


def alarm_trial(answers: str, kind: str, n: int, seed: int) -> list[bool]:
    """Whether a pile is told of: in a whole sample, and in one cut at its 95% point."""
    rng = np.random.default_rng(seed)
    entry = MONTHS * random_lifetime(kind, rng).cross_section(n, rng)["entry"].to_numpy()
    entry = {"exact": entry, "rounded": np.floor(entry), "heaped": heaped(entry, rng)[0]}[answers]
    told = []
    for times in entry, np.minimum(entry, np.quantile(entry, 0.95, method="lower")):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            rs.BackwardRecurrenceSurvival(boundary="grenander").fit(times)
        told.append(any(each.category is TopCodeWarning for each in caught))
    return told


def speed(n: int = 1_000_000) -> None:
    rng = np.random.default_rng(0)
    X, entry = rng.normal(size=(n, 10)), rng.uniform(0, 60, n)
    ratio = np.exp(X @ np.linspace(-0.3, 0.3, 10))
    time = 3 * ((entry / 3) ** 0.8 + rng.exponential(size=n) / ratio) ** (1 / 0.8)
    left, months = time < entry + 1, np.floor(entry)
    cohorts = {
        "exact rows": {"entry": entry, "time": np.minimum(time, entry + 1), "event": left},
        "exact tenure": rs.as_cohort({"entry": entry, "event": left}, follow_up=1),
        "rounded tenure": rs.as_cohort({"entry": months, "event": left}, follow_up=1, resolution=1),
    }
    rows = {}
    for family in "weibull", "spline":
        model = rs.ProportionalHazards(family)
        seconds = best_times(2, *(lambda y=y, m=model: m.fit(X, y) for y in cohorts.values()))
        rows[family] = [seconds[0], *np.divide(seconds[1:], seconds[0])]
    show(f"Seconds, then ratios; {left.mean():.0%} leave", pd.DataFrame(rows, [*cohorts]).T, 2)


def main() -> None:
    parts = ["cuts", "combined", "snapshots", "alarms", "speed"]
    arguments = read_arguments(__doc__, repetitions=100, sizes=[2000], parts=parts)
    cuts = ["top code", "max_entry", "max_entry by row", "both ends"]
    if "cuts" in arguments.parts:
        report("Cuts", cut_trial, [(name,) for name in cuts], arguments)
    if "combined" in arguments.parts:
        designs = "rounded", "heaped", "growth", "survey", "known onsets"
        cells = [(name, design) for name in (cuts[0], cuts[2]) for design in designs]
        report("Combined", combined_trial, cells, arguments)
    if "snapshots" in arguments.parts:
        risks = [0.05, 0.2, 0.4, 0.6, 0.8]
        cells = [(risk, kind, 20_000) for risk in risks for kind in KINDS]
        means = repeat(snapshot_trial, cells, arguments).reshape(len(risks), -1, 4).mean(axis=1)
        means[:, :2] **= 0.5
        names = ["KaplanMeier", "spline", "Cox's coefficient", "spline's coefficient"]
        show("Snapshots, by the proportion who leave", pd.DataFrame(means, risks, names))
    if "alarms" in arguments.parts:
        rows = [(answers, n) for answers in ("exact", "rounded", "heaped") for n in (200, 2000)]
        cells = [(answers, kind, n) for answers, n in rows for kind in KINDS]
        rates = 100 * repeat(alarm_trial, cells, arguments).reshape(len(rows), -1, 2).mean(axis=1)
        show("Per cent told of a pile", pd.DataFrame(rates, rows, ["whole", "top-coded"]), 1)
    if "speed" in arguments.parts:
        speed()


if __name__ == "__main__":
    main()
