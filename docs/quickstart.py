"""The four headline estimators on one simulated cross-section, each beside the truth."""

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from recsurv import (
    BackwardRecurrenceSurvival,
    DeconvolvedKDE,
    ForwardRecurrenceSurvival,
    KaplanMeier,
    LyndenBellKDE,
)
from recsurv.datasets import make_recurrence_times

SEED = 0

# 5,000 people who have a condition on one day, followed for up to 10 years.
cohort, truth = make_recurrence_times(5000, stats.gamma(3), follow_up=10, random_state=SEED)
followed = cohort[["entry", "time", "event"]]

# Suppose that they date their onset too early, by one year on average.
error = stats.expon(scale=1)
too_early = error.rvs(len(cohort), random_state=SEED)
recalled = followed.assign(entry=cohort["entry"] + too_early, time=cohort["time"] + too_early)

# What a study recorded, the estimator for it, and the duration that a naive analysis would use.
studies = {
    "Follow-up only": (ForwardRecurrenceSurvival(), cohort[["forward", "event"]], "forward"),
    "Duration so far only": (BackwardRecurrenceSurvival(), cohort[["entry"]], "entry"),
    "Onset and follow-up": (LyndenBellKDE(), followed, "time"),
    "Misreported onset": (DeconvolvedKDE(error), recalled, "time"),
}

print(f"Median lifetime in years, from a simulated cross-section of {len(cohort):,} people\n")
print(f"{'Recorded':22}{'Estimator':28}{'Estimate (95% CI)':21}{'Truth':7}Naive")
figure = Figure(figsize=(9, 6), layout="constrained")
axes, years = figure.subplots(2, 2, sharex=True, sharey=True), np.linspace(0, 9, 91)
bootstrap = {"n_resamples": 200, "random_state": SEED}
for ax, (recorded, (model, rows, duration)) in zip(axes.flat, studies.items(), strict=True):
    median = model.fit(rows).confidence_interval("median", **bootstrap)
    naive = KaplanMeier().fit(rows[duration], rows.get("event"))
    name, estimate = (
        type(model).__name__,
        f"{median.estimate:.2f} ({median.lower:.2f} to {median.upper:.2f})",
    )
    print(f"{recorded:22}{name:28}{estimate:21}{truth.median():<7.2f}{naive.median_:.2f}")

    model.plot(ax, times=years, curve="survival", label="Estimate, 95% band", **bootstrap)
    ax.plot(years, truth.sf(years), color="black", linestyle="--", label="Truth")
    ax.plot(years, naive.predict(years), color="tab:red", label="Naive")
    ax.set(title=f"{recorded}\n{name}", xlabel="Years since onset")
    ax.label_outer()
print("\nNaive: the recorded durations taken as lifetimes, ignoring how people were sampled.")

axes[0, 0].legend(frameon=False)
figure.savefig("quickstart.png", dpi=110)
print("Saved the curves in quickstart.png")
