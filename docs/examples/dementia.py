"""The analysis of Zhang, Asgharian and Wolfson (2002, section 6), on a simulated study.

Their patients' records are not public. No row here is a real patient.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.base import clone

from recsurv import (
    BackwardRecurrenceSurvival,
    ForwardRecurrenceSurvival,
    Stratified,
    as_cohort,
    logrank_test,
    missing_onset_test,
    stationarity_test,
)
from recsurv.datasets import make_dementia_study

study, truth = make_dementia_study(random_state=0)
cohort = as_cohort(
    study,
    onset="onset_date",
    recruitment="recruitment_date",
    exit="exit_date",
    event="status",
    event_values="dead",
    unit="years",
)
dated = cohort.dropna(subset="entry")

# Both estimators need a constant onset rate, and backward times need onsets missing at random.
print(f"Constant onset rate: p = {stationarity_test(dated).pvalue:.2g}")
print(f"Same follow-up with and without an onset: p = {missing_onset_test(cohort).pvalue:.2g}")

# Like the paper, take it that nobody dies just after onset: reflection assumes S'(0) = 0.
forward = ForwardRecurrenceSurvival(boundary="reflect")
backward = BackwardRecurrenceSurvival(boundary="reflect")
years, months = [1, 2, 3, 4, 5], np.linspace(0, 5, 61)
quantities = ["median", "mean", *(f"S({year})" for year in years)]
figure, axes = plt.subplots(2, 3, figsize=(12, 7), sharex=True, sharey=True, layout="constrained")

tables = {}
for row, (name, estimator, patients) in zip(
    axes, [("Forward", forward, cohort), ("Backward", backward, dated)], strict=True
):
    everyone = clone(estimator).fit(patients)
    groups = Stratified(estimator, by="diagnosis").fit(patients)
    everyone.plot(row[0], times=months, color="black")
    groups.plot(row[1], times=months, band=False)
    row[0].set_title(f"{name} times: all patients")
    row[1].set_title(f"{name} times: by diagnosis")

    table = pd.concat([pd.concat({"all": everyone.summary(years)}), groups.summary(years)])
    cells = table.apply("{0.estimate:.2f} ({0.lower:.2f}, {0.upper:.2f})".format, axis=1)
    tables[name] = cells.unstack(0).loc[quantities]
    print(f"\n{name} times, in years, with 95% confidence intervals:\n{tables[name].to_string()}")

# Do the diagnoses differ? The test needs no curve, and the contrasts say by how much.
test = logrank_test(cohort[["forward", "event", "diagnosis"]], "diagnosis")
groups = Stratified(forward, by="diagnosis").fit(cohort)
print(f"\nThe same survival for all diagnoses: p = {test.pvalue:.2g}")
contrasts = {
    "Alive after 3 years, difference": groups.contrast([3]).droplevel("time"),
    "Years lived of 5, difference": groups.contrast(statistic="restricted_mean", tau=5),
    "Mean lifetime, ratio": groups.contrast(statistic="mean", scale="ratio"),
}
print(f"Against {groups.groups_[0]}:\n{pd.concat(contrasts).round(2).to_string()}")
groups.plot_contrast(times=months, kind="simultaneous").set(xlabel="Years since onset")
plt.savefig("dementia_contrasts.png", dpi=90)

# Compare the two methods on the same patients, and then the patients by the same method.
for ax, title, fits in [
    (axes[0, 2], "Patients with an onset", {"forward": forward, "backward": backward}),
    (axes[1, 2], "Forward times", {"onset known": forward, "onset missing": forward}),
]:
    for label, estimator in fits.items():
        patients = cohort.drop(dated.index) if label == "onset missing" else dated
        clone(estimator).fit(patients).plot(ax, times=months, label=label)
    ax.set_title(title)
    ax.legend(frameon=False)

for ax in axes.flat:
    ax.set_xlabel("Years since onset")
    ax.label_outer()
figure.suptitle("Survival with dementia in a simulated study")
figure.savefig("dementia.png", dpi=90)
