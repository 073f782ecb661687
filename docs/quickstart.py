"""From a table of dates to a summary and a figure, on a simulated dementia study."""

import numpy as np
from matplotlib.figure import Figure
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from recsurv import CohortTransformer, ForwardRecurrenceSurvival, LyndenBellKDE, as_cohort
from recsurv.datasets import make_dementia_study

study, truth = make_dementia_study(random_state=3)
print(f"{len(study)} simulated patients, {study['onset_date'].isna().sum()} with no onset date:")
print(study.head(3), end="\n\n")

columns = {
    "onset": "onset_date",
    "recruitment": "recruitment_date",
    "exit": "exit_date",
    "event": "status",
    "event_values": "dead",
    "unit": "years",
}

# Survival from onset, from follow-up alone: patients with no onset date count too.
pipeline = Pipeline(
    [("cohort", CohortTransformer(**columns)), ("model", ForwardRecurrenceSurvival())]
)
search = GridSearchCV(pipeline, {"model__bandwidth": [0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0]})
forward = search.fit(study).best_estimator_["model"]
print("Years from onset to death, from forward times:")
print(forward.summary(times=[1, 2, 3, 4, 5]).round(2).to_string(na_rep=""), end="\n\n")

# Where onsets are known, delayed entry gives a second estimate. Ignoring it gives the naive one.
with_onset = as_cohort(study, **columns).dropna(subset="entry")
delayed = LyndenBellKDE().fit(with_onset)
naive = LyndenBellKDE().fit(with_onset[["time", "event"]])

years = np.linspace(0, 10, 201)
shares = study["diagnosis"].value_counts(normalize=True)
# Long-lived diagnoses are over-represented among the recruited, in proportion to their means.
at_onset = {name: shares[name] / law.mean() for name, law in truth.items()}
true_curve = np.average([law.sf(years) for law in truth.values()], 0, list(at_onset.values()))
print(f"Median: true {np.interp(-0.5, -true_curve, years):.2f}", end="; ")
print(f"forward {forward.median_:.2f}; onsets {delayed.median_:.2f}; naive {naive.median_:.2f}")

figure = Figure(figsize=(10, 4), layout="constrained")
left, right = figure.subplots(1, 2, sharey=True)
forward.plot(left, label="Estimate, 95% band")
delayed.plot(right, times=years, curve="survival")
for ax, title in ((left, "From follow-up alone"), (right, "From onset dates, with delayed entry")):
    ax.plot(years, true_curve, color="black", linestyle="--", label="Truth")
    naive.plot(ax, times=years, curve="survival", band=False, color="tab:red", label="Naive")
    ax.set(title=title, xlabel="Years since onset", xlim=(0, 10), ylim=(0, 1.02))
    ax.label_outer()
left.legend(frameon=False, loc="lower left")
figure.suptitle("Survival with dementia in a simulated prevalent cohort")
figure.savefig("quickstart.png", dpi=130)
print("Saved quickstart.png")
