"""Each known cluster's history: one entry for each of its distinct times."""

from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np

from superlearner_h._data import Array, sum_by

_ODD = 12


@dataclass(frozen=True, eq=False)
class Series:
    """Entries sorted by owner and time. `values` are precision-weighted means of the rows that tie.

    Their first column is the outcome, and any others are what the processes take.
    """

    owners: Array
    times: Array
    precisions: Array
    values: Array

    @classmethod
    def gather(cls, owners: Array, times: Array, precisions: Array, values: Array) -> "Series":
        """Sort rows, and merge those of one owner and time."""
        order = np.lexsort([times, owners])
        owners, times, precisions, values = owners[order], times[order], precisions[order], values[order]
        firsts = np.append(True, (np.diff(owners) != 0) | (np.diff(times) != 0))
        entries = np.cumsum(firsts) - 1
        totals = sum_by(entries, precisions)
        means = sum_by(entries, values * precisions[:, None]) / totals[:, None]
        return cls(owners[firsts], times[firsts], totals, means)

    def plus(self, other: "Series") -> "Series":
        """Merge two histories, whose times may interleave."""
        return Series.gather(*map(np.concatenate, zip(astuple(self), astuple(other), strict=True)))

    @cached_property
    def lengths(self) -> Array:
        """The number of entries of each owner."""
        return np.bincount(self.owners)

    @cached_property
    def ends(self) -> Array:
        """One past the last entry of each owner."""
        return np.cumsum(self.lengths)

    def positions(self, owners: Array, times: Array) -> Array:
        """Return the place just after the owner's last entry at or before each time."""
        distinct = np.unique(self.times)
        keys = self.owners * (len(distinct) + 1) + np.searchsorted(distinct, self.times, "right")
        return np.searchsorted(
            keys, owners * (len(distinct) + 1) + np.searchsorted(distinct, times, "right"), "right"
        )

    def latest(self, owners: Array, times: Array) -> Array:
        """Return the owner's last entry at or before each time, or else its first."""
        return np.maximum(self.positions(owners, times) - 1, (self.ends - self.lengths)[owners])

    def odd_entry(self) -> int | None:
        """Find an entry whose scaled outcome jumps far more than nineteen in twenty changes do."""
        within = np.flatnonzero(np.diff(self.owners) == 0)
        sizes = np.abs(np.diff(self.values[:, 1]))[within]
        if not sizes.max() > _ODD * np.quantile(sizes, 0.95, method="lower") > 0:
            return None
        pair = within[np.argmax(sizes)] + np.arange(2)
        return int(pair[np.argmax(np.abs(self.values[pair, 1] - np.median(self.values[:, 1])))])
