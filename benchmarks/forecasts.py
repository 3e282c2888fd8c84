"""Forecasts of the last quarter of public panels: their error beside the last value's, and their coverage."""

from functools import partial

import numpy as np

from benchmarks.public import PUBLIC, UNSEEN, PublicStudy, by_name
from benchmarks.runner import options, print_table, simulate
from superlearner_h import SuperLearner

ROWS = 2500
TIMES = {
    "Cigar": "year",
    "dietox": "Time",
    "egsingle": "year",
    "EmplUK": "year",
    "gapminder": "year",
    "Grunfeld": "year",
    "LaborSupply": "year",
    "Milk": "Time",
    "pbcseq": "day",
    "Produc": "year",
    "rwm5yr": "year",
    "sleepstudy": "Days",
    "Soybean": "Time",
    "ChickWeight": "Time",
    "Crime": "year",
    "Males": "year",
}
UNSEEN_TIMES = dict.fromkeys(
    ["airfare", "Fatalities", "Guns", "mathpnl", "PatentsRD", "SumHes", "Gasoline"], "year"
)
UNSEEN_TIMES |= {"BodyWeight": "Time", "Oxboys": "age", "USSeatBelts": "year"}
STUDIES = (
    PUBLIC
    | UNSEEN
    | by_name(
        PublicStudy("nlme::BodyWeight", "Rat", "weight", "Time Diet"),
        PublicStudy("datasets::ChickWeight", "Chick", "weight", "Time Diet"),
        PublicStudy("plm::Crime", "county", "lcrmrte", "year prbarr polpc density"),
        PublicStudy("plm::Gasoline", "country", "lgaspcar", "year lincomep lrpmg lcarpcap"),
        PublicStudy("plm::Males", "nr", "wage", "year school exper union married"),
        PublicStudy("nlme::Oxboys", "Subject", "height", "age"),
        PublicStudy("AER::USSeatBelts", "state", "fatalities", "year miles income age"),
    )
)


def repetition(name, time, rng):
    X, y = STUDIES[name].read(ROWS)
    cluster, times = X.columns[0], np.unique(X[time])
    past = X[time] < times[-max(len(times) // 4, 1)]
    future = ~past & X[cluster].isin(X[cluster][past])
    ids, seen = X[cluster][future], y[future]
    ensemble = SuperLearner(cluster=cluster, time=time, known_clusters=True).fit(X[past], y[past])
    rows, means = (ensemble.predict_intervals(X[future], level=level) for level in ("individual", "cluster"))
    last = ids.map(y[X[past].sort_values(time).index].groupby(X[cluster]).last())
    return [
        {
            "ratio": ((seen - rows.prediction) ** 2).mean() / ((seen - last) ** 2).mean(),
            "rows": seen.between(rows.lower, rows.upper).mean(),
            "means": seen.groupby(ids).mean().between(means.lower, means.upper).mean(),
        }
    ]


def main():
    settings = options(__doc__, 1)
    for title, panels in (("tuned on", TIMES), ("unseen", UNSEEN_TIMES)):
        found = {
            name: simulate(cell, partial(repetition, name, time), settings).iloc[0]
            for name, time in panels.items()
            if settings.only in (cell := f"forecast {title} {name}")
        }
        rows = [
            [name, f"{each.ratio:.2f}", f"{each.rows:.0%}", f"{each.means:.0%}"]
            for name, each in found.items()
        ]
        print_table([title, "error over the last value's", "rows covered", "cluster means covered"], rows)


if __name__ == "__main__":
    main()
