"""How long spells of unemployment last, from a simulated survey that asks "how long so far?"."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

from recsurv import BackwardRecurrenceSurvival
from recsurv.datasets import make_recurrence_times

cohort, truth = make_recurrence_times(5000, stats.gamma(1.5, scale=8), random_state=0)
months = np.floor(cohort["entry"])  # people answer in completed months

model = BackwardRecurrenceSurvival(rounding="down").fit(months)
year = model.confidence_band([12], random_state=0)
print(
    f"Spells that last over a year: {year.estimate[0]:.2f} "
    f"({year.lower[0]:.2f} to {year.upper[0]:.2f}), truly {truth.sf(12):.2f}"
)
# The curve of those who last a while needs no guess at how many spells are very brief.
later = model.confidence_band([12], given=3, random_state=0)
print(
    f"Of those that last three months: {later.estimate[0]:.2f} "
    f"({later.lower[0]:.2f} to {later.upper[0]:.2f}), truly {truth.sf(12) / truth.sf(3):.2f}"
)

times = np.arange(49)
ax = model.plot(times=times, label="Estimate, 95% band")
ax.plot(times, truth.sf(times), color="black", linestyle="--", label="Truth")
ax.plot(times, [np.mean(months >= t) for t in times], color="tab:red", label="Durations so far")
ax.set(xlabel="Months since the spell began", title="From current durations (simulated)")
ax.legend(frameon=False)
plt.savefig("backward.png", dpi=90)
