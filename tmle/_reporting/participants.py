"""CONSORT's tables of the participants, as rows of text: the baseline and the flow."""

from collections.abc import Mapping

import pandas as pd

from .tables import Rows


def baseline_rows(table: pd.DataFrame, arms: Mapping[str, str]) -> Rows:
    """Write the baseline table. A characteristic of several rows is a heading above them."""
    rows = [["Characteristic", *(arms.get(each, each) for each in table.columns)]]
    if table.index[-1][:2] == ("people", "number") and table.iloc[-1].equals(table.iloc[0]):
        table = table.iloc[:-1]  # with one row for each cluster, their people are unknown
    for (level, name), part in table.groupby(level=[0, 1], sort=False):
        statistics, cells = part.index.get_level_values(2), part.to_numpy().tolist()
        if name == "number":
            rows += [[level.capitalize()], ["Number", *cells[0]]]
        elif len(part) == 1:
            rows.append([f"{name}, {statistics[0]}", *cells[0]])
        else:
            rows.append(["Size" if name == "size" else name, *[""] * len(table.columns)])
            rows += [
                [f"\N{EM SPACE}{statistic}", *row] for statistic, row in zip(statistics, cells, strict=True)
            ]
    return rows


def has_people(table: pd.DataFrame) -> bool:
    """Tell whether the flow counts more than clusters. With one row for each, their people are unknown."""
    return bool((table.iloc[:, ::2].to_numpy() != table.iloc[:, 1::2].to_numpy()).any())


def flow_rows(table: pd.DataFrame, arms: Mapping[str, str], is_trial: bool) -> Rows:
    """Write a row for each arm, with the clusters and then any people at each stage."""
    rows = [
        ["Arm", "Allocated" if is_trial else "Enrolled", *(stage.capitalize() for stage in table.index[1:])]
    ]
    form = "{:,} ({:,})" if has_people(table) else "{:,}"
    for arm in table.columns.unique(0):
        rows.append([arms[arm], *(form.format(*counts) for counts in table[arm].to_numpy())])
    return rows
