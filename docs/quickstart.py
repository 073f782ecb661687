"""From a table of dates to a summary and a figure, on a simulated dementia study."""

import numpy as np
from matplotlib.figure import Figure
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from recsurv import CohortTransformer, ForwardRecurrenceSurvival, SplineSurvival, as_cohort
from recsurv.datasets import make_dementia_study

study, truth = make_dementia_study(random_state=5)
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

# Patients with and without an onset date, in one likelihood.
cohort = as_cohort(study, **columns)
model = SplineSurvival(sampling="stationary").fit(cohort)
print("Years from onset to death:")
print(model.summary(times=[1, 2, 3, 4, 5]).round(2).to_string(na_rep=""), end="\n\n")

# In this study long-past onsets are forgotten more often, which pulls that curve down a little.
# Conditioning on the onsets that are known does not suffer from it.
conditional = SplineSurvival().fit(cohort.dropna(subset="entry"))

# A third estimate trusts no onset date: a kernel smooth of follow-up, tuned in a pipeline.
pipeline = Pipeline(
    [("cohort", CohortTransformer(**columns)), ("model", ForwardRecurrenceSurvival())]
)
search = GridSearchCV(pipeline, {"model__bandwidth": [0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0]})
forward = search.fit(study).best_estimator_["model"]

# Ignoring how the patients were sampled gives the naive one.
naive = SplineSurvival().fit(cohort[["time", "event"]].dropna())

years = np.linspace(0, 10, 201)
shares = study["diagnosis"].value_counts(normalize=True)
# Long-lived diagnoses are over-represented among the recruited, in proportion to their means.
at_onset = {name: shares[name] / law.mean() for name, law in truth.items()}
true_curve = np.average([law.sf(years) for law in truth.values()], 0, list(at_onset.values()))
print(f"Median: true {np.interp(-0.5, -true_curve, years):.2f}", end="; ")
print(f"all rows {model.median_:.2f}; known onsets {conditional.median_:.2f}", end="; ")
print(f"forward {forward.median_:.2f}; naive {naive.median_:.2f}")

figure = Figure(figsize=(10, 4), layout="constrained")
left, right = figure.subplots(1, 2, sharey=True)
model.plot(left, times=years, label="Estimate, 95% band")
forward.plot(right)
for ax, title in ((left, "From all that was recorded"), (right, "From follow-up alone")):
    ax.plot(years, true_curve, color="black", linestyle="--", label="Truth")
    naive.plot(ax, times=years, band=False, color="tab:red", label="Naive")
    ax.set(title=title, xlabel="Years since onset", xlim=(0, 10), ylim=(0, 1.02))
    ax.label_outer()
left.legend(frameon=False, loc="lower left")
figure.suptitle("Survival with dementia in a simulated prevalent cohort")
figure.savefig("quickstart.png", dpi=130)
print("Saved quickstart.png")
