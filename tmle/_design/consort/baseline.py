"""Baseline characteristics by arm, for clusters and for people (CONSORT's item 15)."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from superlearner_h._data import Array, as_numbers, check_unique
from superlearner_h._reading import holds_numbers, levels_of
from superlearner_h._support import label, unknown_column
from tmle._design.labels import Labels
from tmle._design.layout import BASELINE, Layout, Rows

from .flow import allocated_arms, allocated_rows, observations_of, people_of, person_codes

_MOST_LEVELS = 20
# The values of one column in each group, with the people that each value stands for.
Groups = list[tuple[pd.Series, Array]]


def baseline_table(
    rows: Rows, arms: Sequence[str], columns: Sequence[Hashable], labels: Labels
) -> pd.DataFrame:
    """Return text, by level, characteristic and statistic × arms."""
    frame, layout = rows.frame, rows.layout
    for name in columns:
        if name not in frame.columns:
            raise unknown_column(name, frame.columns, "to describe")
    check_unique(frame, columns)
    names, groups = _groups(rows, arms, labels)
    members, clusters = [groups == place for place in range(len(names))], layout.clusters.codes
    persons, people = person_codes(rows), [people_of(rows, each) for each in members]

    def by_person(series: pd.Series) -> tuple[Groups, str]:
        """A column whose value changes within a person can only be described by the rows, and says so."""
        by_row = [(series[each], observations_of(rows)[each]) for each in members]
        if rows.persons is None:
            return by_row, ""
        parts = [series[each].groupby(persons[each]) for each in members]
        if any(each.nunique().max() > 1 for each in parts):
            return by_row, " (over all rows)"
        found = zip(parts, people, members, strict=True)
        return [(part.transform("first"), counts[each]) for part, counts, each in found], ""

    def by_cluster(series: pd.Series, how: str) -> Groups:
        found = (series[each].groupby(clusters[each]).agg(how) for each in members)
        return [(each, np.ones(len(each))) for each in found]

    sizes = by_cluster(pd.Series(np.sum(people, axis=0), frame.index), "sum")
    table = {("clusters", "number", "n"): [f"{len(each):,}" for each, _ in sizes]}
    if any((each != 1).any() for each, _ in sizes):
        table |= {("clusters", "size", key): cells for key, cells in _quantity(sizes)}
    of_people = {("people", "number", "n"): [f"{each.sum():,.0f}" for each in people]}
    for name in dict.fromkeys(columns):
        series = frame[name].where(groups >= 0)
        series = pd.Series(as_numbers(series, "covariate"), frame.index) if holds_numbers(series) else series
        is_shared = not layout.individual and series.groupby(clusters).nunique().max() <= 1
        values, remark = (by_cluster(series, "first"), "") if is_shared else by_person(series)
        level, title = "clusters" if is_shared else "people", labels.column(name) + remark
        title = (
            f"{title} ({name})" if any(key[:2] == (level, title) for key in (*table, *of_people)) else title
        )
        (table if is_shared else of_people).update(
            ((level, title, key), cells) for key, cells in _describe(series, values, name, labels)
        )
    found = table | of_people
    index = pd.MultiIndex.from_tuples(found, names=["level", "characteristic", "statistic"])
    return pd.DataFrame(list(found.values()), index, names)


def _groups(rows: Rows, arms: Sequence[str], labels: Labels) -> tuple[list[str], Array]:
    """Name the groups, and give each row's, or -1. With periods, a cluster is described in its first.

    Clusters that change their arm are grouped by the period in which they are first exposed.
    """
    layout, allocated, own = rows.layout, allocated_rows(rows), allocated_arms(rows)
    own = np.where(own < layout.n_arms, own, -1)
    if layout.periods is None or (layout.individual and rows.persons is None):
        return list(arms), np.where(allocated, own, -1)
    if layout.individual:
        is_first = _is_first(layout, own >= 0, [person_codes(rows), own])
        return list(arms), np.where(is_first, own, -1)
    clusters = layout.clusters.codes
    before = (layout.arm == BASELINE) & rows.selected & np.isin(clusters, clusters[allocated])
    is_first = _is_first(layout, (own >= 0) | before, [clusters])
    by_cluster = pd.Series(np.where(own >= 0, own, np.nan)).groupby(clusters)
    if by_cluster.nunique().max() == 1:
        return list(arms), np.where(is_first, by_cluster.transform("first"), -1).astype(int)
    if not layout.ordered:
        return ["all clusters"], np.where(is_first, 0, -1)
    starts = np.append(_first_exposures(layout), np.nan)[clusters]
    kinds = np.unique(starts[is_first])
    named = {
        place: labels.level(rows.roles.period, name).removesuffix(" 00:00:00")
        for place, name in enumerate(layout.periods.names)
    }
    names = [
        f"exposed from {named[each]}"
        if each in named
        else "never exposed"
        if each == np.inf
        else "switch not seen"
        for each in kinds
    ]
    return names, np.where(is_first, np.searchsorted(kinds, starts), -1)


def _is_first(layout: Layout, used: Array, keys: list[Array]) -> Array:
    """Mark the `used` rows of each key's first period. Without an order, only the baseline is known to be."""
    assert layout.periods is not None
    times = layout.periods.codes if layout.ordered else layout.arm != BASELINE
    times = pd.Series(np.where(used & (layout.periods.codes >= 0), times, np.nan))
    return (times == times.groupby(keys).transform("min")).to_numpy()


def described_when(rows: Rows) -> str:
    """Say which periods the baseline table describes."""
    layout = rows.layout
    if layout.periods is None:
        return ""
    if layout.individual and rows.persons is None:
        return "It describes the rows of all the periods that have arms, since person names no ids."
    if layout.ordered:
        return f"Each {'person' if layout.individual else 'cluster'} is described in the first period seen."
    if rows.roles.baseline:
        return "It describes the baseline, or where that is missing all periods."
    return "It describes all periods, since their order is not known. Give period_order for the first alone."


def _first_exposures(layout: Layout) -> Array:
    """Return each cluster's first exposed period, or infinity. It is NaN if missed periods leave a choice."""
    table = layout.sequences().to_numpy()
    periods = np.arange(table.shape[1])
    exposed = (table >= 0) & (table < layout.n_arms - 1)
    first = np.where(exposed, periods, np.inf).min(axis=1)
    last = np.where(~np.isnan(table) & (periods < first[:, None]), periods, -1).max(axis=1)
    # Periods that every cluster misses before its switch are a transition.
    gap = min((first - last)[np.isfinite(first) & (last >= 0)], default=1)
    known = np.unique(first[(first - last <= gap) | (last == periods[-1])])
    possible = (known >= np.minimum(last + gap, first)[:, None]) & (known <= first[:, None])
    return np.where(possible.sum(axis=1) == 1, np.where(possible, known, 0).sum(axis=1), np.nan)


def _describe(
    series: pd.Series, groups: Groups, name: Hashable, labels: Labels
) -> Iterator[tuple[str, list[str]]]:
    """A share is of those with a value, and the missing are a share of all."""
    levels = levels_of(series)
    if holds_numbers(series) and set(levels) <= {0, 1}:
        named = labels.level(name, 1)
        yield "n (%)" if named == "1" else f"{named}, n (%)", _shares(groups, [1])
    elif holds_numbers(series):
        yield from _quantity(groups)
    else:
        if isinstance(series.dtype, pd.CategoricalDtype):
            levels = [each for each in series.cat.categories if each in levels]
        else:
            levels = sorted(levels, key=lambda each: label(each).casefold())
        common = (
            set(series.value_counts().index[: _MOST_LEVELS - 1])
            if len(levels) > _MOST_LEVELS
            else set(levels)
        )
        parts: dict[str, list[object]] = {}
        for each in levels:
            parts.setdefault(labels.level(name, each) if each in common else "all other levels", []).append(
                each
            )
        for title, part in parts.items():
            yield f"{title}, n (%)", _shares(groups, part)
    if any(values.isna().any() for values, _ in groups):
        yield (
            "missing, n (%)",
            [_count(people[values.isna()].sum(), people.sum()) for values, people in groups],
        )


def _shares(groups: Groups, levels: list[object]) -> list[str]:
    return [
        _count(people[values.isin(levels)].sum(), people[values.notna()].sum()) for values, people in groups
    ]


def _count(count: float, total: float) -> str:
    return f"{count:,.0f} ({count / total:.1%})" if total else "0"


def _quantity(groups: Groups) -> Iterator[tuple[str, list[str]]]:
    """Write numbers to two or three digits of the standard deviation, and whole ones as they are."""
    seen = [
        (values.to_numpy(float)[values.notna() & (people > 0)], people[values.notna() & (people > 0)])
        for values, people in groups
    ]
    pooled = np.concatenate([values for values, _ in seen])
    spread = (pooled.std() or np.abs(pooled).max()) if len(pooled) else 0
    digits = max(1 - int(np.floor(np.log10(spread / 3))), 0) if spread else 0
    means, medians = [], []
    for values, people in seen:
        if not len(values):
            means.append("-")
            medians.append("-")
            continue
        mean, order = np.average(values, weights=people), np.argsort(values)
        deviation = (
            f"{np.sqrt(people @ (values - mean) ** 2 / (people.sum() - 1)):,.{digits}f}"
            if people.sum() > 1
            else "-"
        )
        # The usual interpolated quantiles, as if each row were written once for each of its people.
        ranks, ends = np.array([0.5, 0.25, 0.75]) * (people.sum() - 1), np.cumsum(people[order])
        below, above = (
            values[order][np.searchsorted(ends, each(ranks), "right")] for each in (np.floor, np.ceil)
        )
        quartiles = below + ranks % 1 * (above - below)
        middle, low, high = (
            f"{each:,.{digits if (pooled % 1).any() or each % 1 else 0}f}" for each in quartiles
        )
        means.append(f"{mean:,.{digits}f} ({deviation})")
        medians.append(f"{middle} ({low} to {high})")
    yield "mean (SD)", means
    yield "median (IQR)", medians
