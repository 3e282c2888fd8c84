"""The ways to estimate the covariance of the arms' means."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from superlearner_h._data import Array
from superlearner_h._ensemble import FEW_UNITS
from tmle._design import StudyData
from tmle._estimation import Procedure, Run, Selector
from tmle._notes import Note

from .jackknife import calibrate, hat_bases, leave_out_units, outcome_adjustment
from .resampling import draw_units, leave_out, replicate

_MOST_JACKKNIFE_GROUPS = 1000


@dataclass(frozen=True, eq=False)
class Problem:
    """A run, with the data and the method that gave it. `curve` is its influence curve, units × arms."""

    method: Procedure | Selector
    data: StudyData
    run: Run
    curve: Array
    n_bootstrap: int

    @property
    def df(self) -> Callable[[Array], float]:
        """The degrees of freedom, from the units that have an outcome."""
        units = self.data.sample.units[self.data.seen_counts > 0]
        return partial(
            _constant, plain_df(len(np.unique(units)), len(units), self.data.n_arms + self._levels)
        )

    @property
    def unexplained(self) -> float:
        """The share of noise that fitting the strata's levels leaves. Held-out residuals gain as much."""
        return 1 - self._levels / len(self.data.exposure)

    @property
    def _levels(self) -> int:
        return 0 if self.data.strata is None else int(self.data.strata.codes.max())


def _constant(df: float, contrast: Array) -> float:
    return df


def plain_df(units: int, assignments: int, means: int = 2) -> float:
    """The paper's rule: Student's t up to 40 units, and the normal above. Blocks lose only one."""
    return np.inf if units > FEW_UNITS else max(units - (1 if units < assignments else means), 1)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """`deviations` and `df` as in `Estimate`, for the scaled means, by the method `name`.

    A method that resamples also gives its `replicates` of the means, whose variance counts `factor` times.
    """

    name: str
    deviations: Array
    df: Callable[[Array], float]
    notes: tuple[Note, ...] = ()
    replicates: Array | None = None
    factor: float = 1


def influence_curve(run: Run, held_out: bool = False) -> Array:
    """Return each unit's influence curve for the scaled means, from the final fit or out of fold."""
    observations = run.observations
    solution = run.refitted().held_out if held_out else run.solution
    curve = solution.influence(observations, run.procedure.sample_effect)
    if not run.procedure.update.targeted:  # the regression's own estimation counts
        curve += outcome_adjustment(run) * solution.net_residuals(observations)[:, None]
    return observations.to_units(curve)


def influence(problem: Problem) -> Uncertainty:
    """The sample variance of the influence curve, as in the paper."""
    text = "With few clusters, influence-curve intervals tend to be too narrow. Prefer variance='auto'."
    notes = (Note(text),) if problem.data.n_units <= FEW_UNITS else ()
    return Uncertainty(
        "influence curve", _deviations(problem.curve, 1 / problem.unexplained), problem.df, notes
    )


def cross_validated(problem: Problem) -> Uncertainty:
    """The same, with each unit's curve taken from a fit that left it out."""
    curve = influence_curve(problem.run, held_out=True)
    return Uncertainty("cross-validated influence curve", _deviations(curve, problem.unexplained), problem.df)


def jackknife(problem: Problem) -> Uncertainty:
    """Repeat the whole estimation without each unit; with over 1,000 units, without each of 1,000 groups."""
    units, run = problem.data.n_units, problem.run
    count = min(units, _MOST_JACKKNIFE_GROUPS)
    groups = np.random.default_rng(run.procedure.seed).permutation(units) % count
    means = replicate(problem.method, problem.data, run, leave_out, groups, count, "Jackknife")
    name = "leave-one-out jackknife" if count == units else f"jackknife over {count:,} random groups"
    return _from_replicates(problem, means, (count - 1) * problem.unexplained, name)


def bootstrap(problem: Problem) -> Uncertainty:
    """Repeat the whole estimation on units drawn with replacement."""
    count, run = problem.n_bootstrap, problem.run
    means = replicate(problem.method, problem.data, run, draw_units, run.procedure.seed, count, "Bootstrap")
    return _from_replicates(problem, means, count / (count - 1), f"bootstrap with {count:,} resamples")


def auto(problem: Problem) -> Uncertainty:
    """The leverage-corrected jackknife, or in a large study its linearization."""
    hat = hat_bases(problem.run)
    found = leave_out_units(problem.run, hat)
    return Uncertainty(f"auto (leverage-corrected {found.method})", *calibrate(problem.run, hat, found))


VARIANCES = {each.__name__: each for each in (auto, influence, cross_validated, jackknife, bootstrap)}


def _deviations(curve: Array, factor: float) -> Array:
    return (curve - curve.mean(axis=0)) * np.sqrt(factor / (len(curve) * (len(curve) - 1)))


def _from_replicates(problem: Problem, means: Array, factor: float, name: str) -> Uncertainty:
    root = (means - means.mean(axis=0)) * np.sqrt(factor / len(means))
    return Uncertainty(
        name, nearest_by_unit(root, _deviations(problem.curve, 1)), problem.df, (), means, factor
    )


def nearest_by_unit(root: Array, near: Array) -> Array:
    """Return the units × arms closest to `near` with the cross-product of `root` (orthogonal Procrustes)."""
    triangle = np.linalg.qr(root).R
    left, _, right = np.linalg.svd(near @ triangle.T, full_matrices=False)
    return left @ right @ triangle
