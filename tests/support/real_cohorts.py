"""How each public data set is read as a cohort."""

#: The arguments of `as_cohort`. The tests' `read_data` gives the tables.
COLUMNS = {
    "bmt": {"time": "t2", "event": "d3"},
    "channing": {"entry": "ageentry", "time": "age", "event": "death"},
    "drug6mp": {"time": "t2", "event": "relapse"},
    "kidney": {"time": "time", "event": "delta"},
    "bcdeter": {"time_lower": "lower", "time_upper": "upper"},
    "aids": {"time": "induct"},
    "jasa": {"onset": "accept.dt", "exit": "fu.date", "event": "fustat"},
    "macs_aids": {"entry": "W", "time": "T", "event": "D"},
    "nsfg_2002_trying_to_conceive": {"backward": "months", "sampling_weight": "weight"},
    "covid_incubation": {
        "onset_lower": "EL",
        "onset_upper": "ER",
        "exit_lower": "SL",
        "exit_upper": "SR",
    },
    "shrub_widths": {"time": "Width"},
    "framingham": {"time": "SBP11"},
    "heart_transplant": {"entry": "start", "time": "stop", "event": "event"},
    "retinopathy": {"time": "futime", "event": "status"},
    "pregnancy_outcomes": {"entry": "entry", "time": "exit", "event": "cause", "event_values": 3},
}
