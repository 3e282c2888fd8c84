"""Placebo trials: a sham exposure for half of some real clusters, whose true effect is therefore zero."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats

from benchmarks.runner import options, print_table, record, simulate
from benchmarks.studies import STUDIES, real_rows
from tmle import TMLE, AdaptiveTMLE, Study, Unadjusted

SIZES = (16, 60)
ESTIMATORS = {"Unadjusted": Unadjusted(), "TMLE": TMLE(outcome_learner="glm"), "AdaptiveTMLE": AdaptiveTMLE()}


def linear_adjustment(frame):
    """Least squares on main terms, with clusters counting equally, a CR1 error and t with J − 2 df."""
    X = frame.drop(columns=["id", "Y", "A"])
    X = pd.get_dummies(X, drop_first=True, dtype=float).join(X.isna().add_suffix(" missing").astype(float))
    X = X.loc[:, X.nunique() > 1]
    design = np.column_stack([frame.A, np.ones(len(X)), (X - X.mean()).fillna(0) / X.std()])
    codes = pd.factorize(frame.id)[0]
    fit = sm.WLS(frame.Y.to_numpy(), design, 1 / np.bincount(codes)[codes]).fit(
        cov_type="cluster", cov_kwds={"groups": codes}
    )
    estimate, half = fit.params[0], fit.bse[0] * stats.t.ppf(0.975, codes.max() - 1)
    return {
        "estimator": "linear",
        "estimate": estimate,
        "ci_lower": estimate - half,
        "ci_upper": estimate + half,
    }


def repetition(name, clusters, rng):
    rows = real_rows(name)
    while True:
        drawn = rng.choice(np.asarray(rows.id.unique()), clusters, replace=False)
        frame = rows[rows.id.isin(drawn)].assign(
            A=lambda rows, exposed=drawn[::2]: rows.id.isin(exposed) * 1.0
        )
        if frame.Y.nunique() > 1:
            break
    covariates = list(rows.columns.drop(["id", "Y"]))
    study = Study(
        frame, cluster="id", exposure="A", outcome="Y", covariates=covariates, assignment_probability=0.5
    )
    return [linear_adjustment(frame), *(record(key, each.fit(study)) for key, each in ESTIMATORS.items())]


def main():
    settings, names = options(__doc__, 100), ["Unadjusted", "linear", "TMLE", "AdaptiveTMLE"]
    for clusters in SIZES:
        table, coverages, ratios = [], [], []
        for name in STUDIES:
            if real_rows(name).id.nunique() < clusters or settings.only not in f"{name} {clusters}":
                continue
            rows = simulate(f"placebo {name} {clusters}", partial(repetition, name, clusters), settings)
            rows = rows.assign(covers=(rows.ci_lower <= 0) & (rows.ci_upper >= 0), square=rows.estimate**2)
            means = rows.groupby("estimator")[["covers", "square"]].mean().loc[names]
            coverages.append(100 * means.covers)
            ratios.append((means.square / means.square["Unadjusted"])[1:])
            table.append([name, *coverages[-1].map("{:.0f}".format), *ratios[-1].map("{:.2f}".format)])
        if table:
            overall = [
                *map("{:.1f}".format, np.mean(coverages, axis=0)),
                *map("{:.2f}".format, stats.gmean(ratios)),
            ]
            header = [f"{clusters} clusters", *names, *(f"{name}, error" for name in names[1:])]
            print_table(header, [*table, ["all", *overall]])


if __name__ == "__main__":
    main()
