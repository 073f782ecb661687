"""Does it take less time to conceive for women who have given birth before?

The US National Survey of Family Growth 2002 (NCHS) asked women who were trying to conceive for how
many months they had been. That is a backward time, with no follow-up. Pass the path of a CSV file
with one row for each, and the columns `months`, `weight` (the survey's) and `parity`.
"""

import sys

import pandas as pd

from recsurv import AcceleratedFailureTime, as_cohort

women = pd.read_csv(sys.argv[1])
# An answer of k months means from k to k + 1.
cohort = as_cohort(women, backward="months", sampling_weight="weight", resolution=1)
X = pd.DataFrame({"has given birth": women["parity"] > 0})

model = AcceleratedFailureTime("weibull", sampling="stationary").fit(X, cohort)
print(model.summary().round(3).to_string())

groups = pd.DataFrame({"has given birth": [False, True]}, index=["no birth", "a birth"])
band = model.confidence_band(groups, times=[12])
print("Still trying after 12 months:", band.to_frame().round(3), sep="\n")
