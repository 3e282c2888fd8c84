"""The ways to estimate a standard error."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from superlearner_h._data import Array, sum_by
from superlearner_h._ensemble import FEW_UNITS
from superlearner_h._support import run_tasks
from tmle._design import StudyData
from tmle._estimation import Procedure, Run, Selector

from .calibration import Calibrated, calibrate
from .contrasts import Effects
from .deletion import is_plain_comparison
from .spread import Curve, Replicates, Spread
from .working_model import outcome_adjustment

_MOST_JACKKNIFE_GROUPS = 1000
_MOST_WOBBLE = 0.025


@dataclass(frozen=True, eq=False)
class Problem:
    """An estimate whose uncertainty is wanted, with the data and the method that gave it.

    `curve` is the influence curve of its scaled means, units × arms.
    """

    method: Procedure | Selector
    data: StudyData
    run: Run
    effects: Effects
    curve: Array
    n_bootstrap: int

    @property
    def df(self) -> float:
        """The degrees of freedom, from the clusters that have an outcome."""
        units = self.data.sample.units[self.data.seen_counts > 0]
        return plain_df(len(np.unique(units)), len(units), self.data.n_arms + self._levels)

    @property
    def unexplained(self) -> float:
        """The share of noise that fitting the strata's levels leaves. Held-out residuals gain as much."""
        return 1 - self._levels / len(self.data.exposure)

    @property
    def _levels(self) -> int:
        return 0 if self.data.strata is None else int(self.data.strata.codes.max())


def plain_df(units: int, clusters: int, means: int = 2) -> float:
    """The paper's rule: Student's t up to 40 units, and the normal above. Blocks lose only one."""
    return np.inf if units > FEW_UNITS else max(units - (1 if units < clusters else means), 1)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The spread of the means, and how it was found."""

    spread: Spread
    description: str
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def influence_curve(run: Run, held_out: bool = False) -> Array:
    """Return each unit's influence curve for the scaled means, from the final fit or out of fold."""
    observations = run.observations
    solution = run.refitted().held_out if held_out else run.solution
    curve = solution.influence(observations, run.procedure.sample_effect)
    if not run.procedure.update.targeted:  # the regression's own estimation counts
        curve += outcome_adjustment(run) * solution.cluster_residuals(observations)[:, None]
    return observations.to_units(curve)


def influence(problem: Problem) -> Uncertainty:
    """The sample variance of the influence curve, as in the paper."""
    uncertainty = Uncertainty(Curve(problem.curve, problem.df, 1 / problem.unexplained), "influence curve")
    if problem.data.n_units > FEW_UNITS:
        return uncertainty
    note = "With few clusters, influence-curve intervals tend to be too narrow. Prefer variance='auto'."
    return replace(uncertainty, notes=(note,))


def cross_validated(problem: Problem) -> Uncertainty:
    """The same, with each unit's curve taken from a fit that left it out."""
    curve = influence_curve(problem.run, held_out=True)
    return Uncertainty(Curve(curve, problem.df, problem.unexplained), "cross-validated influence curve")


def jackknife(problem: Problem) -> Uncertainty:
    """Repeat the whole estimation without each unit; with over 1,000 units, without each of 1,000 groups."""
    data = problem.data
    count = min(data.n_units, _MOST_JACKKNIFE_GROUPS)
    groups = np.random.default_rng(problem.run.procedure.seed).permutation(data.n_units) % count
    replicates = _replicate(problem, _leave_out, groups, count, "Jackknife")
    name = "leave-one-out jackknife" if count == data.n_units else f"jackknife over {count:,} random groups"
    return _from_replicates(problem, replicates, (count - 1) * problem.unexplained, name)


def bootstrap(problem: Problem) -> Uncertainty:
    """Repeat the whole estimation on units drawn with replacement."""
    count = problem.n_bootstrap
    replicates = _replicate(problem, _draw, problem.run.procedure.seed, count, "Bootstrap")
    return _from_replicates(problem, replicates, count / (count - 1), f"bootstrap with {count:,} resamples")


def auto(problem: Problem) -> Uncertainty:
    """The calibrated default."""
    run = problem.run
    found, name = calibrate(run), "auto (leverage-corrected jackknife)"
    if run.procedure.cross_fit and not is_plain_comparison(run):
        found = replace(found, floor=influence(problem).spread)
        name = "auto (the larger of the leverage-corrected jackknife and the cross-fitted influence curve)"
    warnings = []
    if found.wobble > _MOST_WOBBLE:
        warnings.append(
            f"Another seed could move the standard error by about {2 * found.wobble:.0%}: the estimate leans "
            "on the learners' fits, and the study is too large to leave out each unit. variance='jackknife' "
            "is steadier, and much slower."
        )
    return Uncertainty(found, name, tuple(warnings), _seed_notes(problem, found))


def _seed_notes(problem: Problem, found: Calibrated) -> tuple[str, ...]:
    """Say where the estimate itself depends on the folds, which up to 40 units are the same for any seed."""
    run = problem.run
    if problem.data.n_units <= FEW_UNITS:
        return ()
    if found.deletions.refitted and not all(fit.nuisance.alone for fit in run.fits.values()):
        return (
            "The estimate leans on how the learners fit a few clusters. Another seed draws other folds, "
            "which moves the ensembles' weights, and with them the estimate and its interval. Fix the seed "
            "in advance; SuperLearner(repeats=10) steadies the weights.",
        )
    if run.selection and run.selection.choices["outcome"].rivals() > 0.5:
        return (
            "The choice of adjustment was close, so another seed could make another. Fix the seed in "
            "advance.",
        )
    return ()


VARIANCES: dict[str, Callable[[Problem], Uncertainty]] = {
    "auto": auto,
    "influence": influence,
    "cross_validated": cross_validated,
    "jackknife": jackknife,
    "bootstrap": bootstrap,
}


def _from_replicates(problem: Problem, replicates: Array, factor: float, description: str) -> Uncertainty:
    uncertainty = Uncertainty(Replicates(problem.curve, problem.df, factor, replicates), description)
    if np.isfinite(problem.effects.values(replicates)).all():
        return uncertainty
    warning = "A ratio was undefined in some resamples, so its standard error uses the delta method."
    return replace(uncertainty, warnings=(warning,))


def _replicate(
    problem: Problem, choose: Callable[..., Array], setting: object, count: int, label: str
) -> Array:
    """Return the scaled means of each resample."""
    run, data = problem.run, problem.data
    # For the sample effect, each resample is cleared of the change that its mix of covariates makes.
    clusters = run.observations.clusters
    shifts = (clusters.mean(run.solution.fitted) - run.solution.means) * run.procedure.sample_effect
    members = clusters.totals * clusters.mean(run.observations.members)
    work = (problem.method.anew(), data, choose, setting, shifts, members)
    rows = len(data.sample.outcome)
    return np.array(
        run_tasks(_resample, work, range(count), n_jobs=run.procedure.n_jobs, rows=rows, label=label)
    )


def _resample(
    work: tuple[Procedure | Selector, StudyData, Callable[..., Array], object, Array, Array], index: int
) -> Array:
    method, data, choose, setting, shifts, members = work
    clusters = choose(data, setting, index)
    shift = np.average(shifts[clusters], axis=0, weights=members[clusters])
    return method.run(data.take(clusters)).solution.means - shift


def _leave_out(data: StudyData, groups: Array, group: int) -> Array:
    return np.flatnonzero(groups[data.sample.units] != group)


def _draw(data: StudyData, seed: int, index: int) -> Array:
    """Draw again until each arm has two different units with an outcome, as the study itself must."""
    random, units = np.random.default_rng([seed, index]), data.sample.units
    usable = data.arm_masks() & (data.seen_counts > 0)
    present = sum_by(units, usable.T * 1.0) > 0
    needed = np.where(present.sum(axis=0) > 2, 2, 1)
    least_units = 3 if data.n_units > 2 else 1
    while True:
        counts = np.bincount(random.integers(data.n_units, size=data.n_units), minlength=data.n_units)
        if (present[counts > 0].sum(axis=0) >= needed).all() and np.count_nonzero(counts) >= least_units:
            return np.repeat(np.arange(len(units)), counts[units])
