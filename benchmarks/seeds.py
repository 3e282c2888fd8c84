"""How far the seed moves the default standard error on real studies, beside leaving out each unit."""

import argparse
import warnings
from unittest import mock

import numpy as np

from benchmarks.runner import print_table
from benchmarks.studies import STUDIES
from tmle import TMLE

NAMES = ["ppact", "china", "kenya", "washb", "hsb82"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", nargs="+", default=NAMES)
    settings, table = parser.parse_args(), []
    warnings.simplefilter("ignore", UserWarning)
    for name in settings.only:
        study = STUDIES[name].study()
        rows = [TMLE(random_state=seed).fit(study).table.loc["difference"] for seed in range(settings.seeds)]
        errors, estimates = (np.array([row[key] for row in rows]) for key in ("std_error", "estimate"))
        with mock.patch("tmle._inference.deletion._MOST_MISSED", 0):  # the linear terms then never serve
            result = TMLE().fit(study)
        each = result.table.std_error["difference"]
        table.append(
            [
                name,
                len(result.influence_curve),
                f"{errors.min():.3g} to {errors.max():.3g}",
                f"{errors.max() / errors.min():.3f}",
                f"{each:.3g}",
                f"{errors.mean() / each:.2f}",
                f"{np.ptp(estimates) / errors.mean():.2f}",
            ]
        )
    header = ["study", "units", "std. error", "largest over smallest", "each unit left out", "mean over that"]
    print_table([*header, "range of the estimate, in std. errors"], table)


if __name__ == "__main__":
    main()
