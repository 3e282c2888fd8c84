"""`Trial`: a planned trial, and the questions that are asked of it."""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import brentq

from superlearner_h._support import (
    BLUE,
    InputError,
    as_names,
    check_choice,
    check_count,
    check_probability,
    legend_above,
    prepare,
)
from tmle._design import Proportion, Rate, Study

from . import description
from .formulas import test_of
from .people import read_people
from .pilot import measure_pilot
from .settings import Settings, check_number, cluster_step, outcome_of
from .simulation import SimulatedPower, draw_study, simulate_power

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CLUSTERS, _MOST_SIZE = 10_000_000, 1e12


@dataclass(frozen=True, repr=False)
class Trial(Settings):
    """A planned trial of two arms. An effect is a difference, treated minus control, on the outcome's scale.

    Its figures are those of the default analysis: `TMLE`, or for a stepped wedge `WithinCluster`.

    Args:
        clusters: All the clusters, of both arms.
        size: The mean number of people in one; for a wedge, in one period; for a rate, its person-time.
        icc: The intracluster correlation of a mean or a risk. For a wedge, that within a period.
        sd: A continuous outcome's standard deviation, among all people.
        risk: A binary outcome's risk under control.
        rate: The rate under control, in events per unit of person-time.
        k: For a rate, the coefficient of variation of the clusters' true rates.
        size_cv: The coefficient of variation of the clusters' sizes.
        explained: The shares of the variance between clusters, and of that within them, that covariates
            explain. With `matching`, the first is a share of what that leaves.
        share: The share of the clusters that are treated.
        steps: Makes it a stepped wedge of `steps + 1` periods, with new people in each.
        analysis: The `effect` of `WithinCluster` that a wedge will report: the `"average"` over the times
            since the switch, or a `"constant"` one, as in Hussey and Hughes's formula.
        autocorrelation: The correlation of a cluster's level in neighboring periods, which decays with their
            distance.
        alpha: The level of the two-sided test.
        matching: Makes it a trial of matched pairs, whose clusters' levels have this correlation.
        loss: The share of people, or of person-time, that is lost to follow-up at random.
        pilot: Set by `from_data`: its `icc_interval`, `gain`, `gain_interval` and `notes`.
    """

    @classmethod
    def from_data(
        cls,
        data: Any,
        *,
        cluster: Hashable | Sequence[Hashable],
        outcome: Hashable | Proportion | Rate,
        covariates: Sequence[Hashable] = (),
        clusters: int,
        learner: Any = "default",
        event: Any = None,
        n_jobs: int | None = None,
        random_state: int = 0,
        **settings: Any,
    ) -> "Trial":
        """Take the outcome's spread, the ICC, the sizes and `explained` from pilot data under control.

        Args:
            data: The pilot, with a row for each person, or totals.
            cluster: The column of cluster ids, or several.
            outcome: A column, a `Proportion` or a `Rate`.
            covariates: Those that the trial will adjust for. What they explain is measured on held-out
                clusters, by ensembles that are fitted to at most `clusters` others.
            clusters: The number of clusters that is planned.
            learner: The trial's outcome learner.
            event: The level of the outcome that counts as 1, unless that is evident.
            n_jobs: The number of workers.
            random_state: The seed of the folds and learners.
            **settings: Other arguments of `Trial`, such as `size` or `share`. The pilot's ICC and gain stay.
        """
        check_count("clusters", clusters, 4)
        check_count("random_state", random_state, 0)
        if measured := sorted({"icc", "k", "explained"} & set(settings)):
            raise InputError(
                f"The pilot gives {measured[0]}. For a value of your own, make a Trial without it."
            )
        for name in {"size", "matching"} & set(settings):
            check_number(name, settings[name], 0, 1 if name == "matching" else math.inf, may_equal="low")
        people = read_people(data, cluster, outcome, list(dict.fromkeys(as_names(covariates))), event)
        return cls(**measure_pilot(people, settings | {"clusters": clusters}, learner, random_state, n_jobs))

    @property
    def design_effect(self) -> float:
        """The variance of the estimate, over that of an unadjusted trial that randomizes as many people."""
        people = self.clusters * self.size * (1 - self.loss) * (1 + (self.steps or 0))
        between, within = outcome_of(self).variances(0)
        return test_of(self, 0).variance * people / 4 / (within if self.rate else between + within)

    def power(self, effect: float) -> float:
        """Return the chance that the trial finds this effect."""
        self._check_effect(effect)
        return test_of(self, effect).power(effect, self.alpha)

    def detectable(self, power: float = 0.8, *, direction: str = "increase") -> float:
        """Return the least effect that has this power. For a risk or a rate, a `"decrease"` differs."""
        self._check_power(power)
        check_choice("direction", direction, ["increase", "decrease"])
        outcome, error = outcome_of(self), math.sqrt(test_of(self, 0).variance)
        end = (outcome.limits[direction == "increase"] - outcome.control) * (1 - 1e-6)
        near, far = 0.0, math.copysign(min(error, abs(end)), end)
        while (most := self.power(far)) < power:
            if far == end or abs(far) > 1e6 * error:
                raise InputError(
                    f"With {self.clusters:,} clusters no {direction} of the {outcome.noun} reaches "
                    f"{100 * power:g}% power; the most is {most:.0%}. Add clusters."
                )
            near, far = far, math.copysign(min(2 * abs(far), abs(end)), end)
        if self.power(near) >= power:
            return near
        return float(brentq(lambda effect: self.power(effect) - power, near, far, xtol=1e-10 * error))

    def clusters_for(self, effect: float, power: float = 0.8) -> int:
        """Return the least number of clusters that has this power, and divides into the arms or the steps."""
        self._check_power(power, effect)
        step = cluster_step(self)
        least = math.ceil(max(4, 2 / min(self.share, 1 - self.share) - 0.1) / step)
        found = _least(
            lambda count: replace(self, clusters=count * step).power(effect) >= power,
            least,
            _MOST_CLUSTERS // step,
        )
        if found is None:
            raise InputError(
                f"Not even {_MOST_CLUSTERS:,} clusters detect an effect of {effect:g}. Check its scale."
            )
        return found * step

    def size_for(self, effect: float, power: float = 0.8) -> float:
        """Return the least mean size that has this power: whole people, or person-time to three digits."""
        self._check_power(power, effect)

        def size_at(place: int) -> float:
            exponent, digits = divmod(place, 900)
            return float(f"{100 + digits}e{exponent - 8}") if self.rate else place

        found = _least(
            lambda place: replace(self, size=size_at(place)).power(effect) >= power,
            1,
            18 * 900 if self.rate else int(_MOST_SIZE),
        )
        if found is None:
            most = replace(self, size=_MOST_SIZE).power(effect)
            raise InputError(
                f"With {self.clusters:,} clusters no size reaches {100 * power:g}%; the most is "
                f"{min(most, power - 0.01):.0%}. Add clusters."
            )
        return size_at(found)

    def unfavorable(self) -> "Trial":
        """Return the trial at the pilot's upper limit of the ICC or k, and its lower limit of the gain."""
        if (pilot := self.pilot) is None:
            raise InputError("Only Trial.from_data has intervals. Give Trial the icc that you fear.")
        (between, within), kept = self.explained, pilot.gain_interval[0] / (pilot.gain or 1)
        changes: dict[str, Any] = {"k" if self.rate else "icc": pilot.icc_interval[1]}
        return replace(self, explained=(between * kept, within * kept), **changes)

    def simulate(self, effect: float, random_state: int = 0) -> Study:
        """Draw one such trial. After `from_data`, it has the sizes and covariates of pilot clusters."""
        self._check_effect(effect)
        check_count("random_state", random_state, 0)
        return draw_study(self, effect, np.random.default_rng(random_state))

    def simulate_power(
        self,
        effect: float,
        estimator: Any,
        repetitions: int = 1000,
        *,
        n_jobs: int | None = None,
        random_state: int = 0,
    ) -> SimulatedPower:
        """Analyze many simulated trials, for the `power`, its Monte Carlo `std_error`, and `coverage`."""
        self._check_effect(effect)
        return simulate_power(self, effect, estimator, repetitions, random_state, n_jobs)

    def plot_power(self, effect: float, ax: "Axes | None" = None) -> "Axes":
        """Draw the power against the clusters, at this ICC or k and at others around it."""
        name = "k" if self.rate else "icc"
        own, step = getattr(self, name), cluster_step(self)
        higher = (2 * own or 0.25) if self.rate else min(2 * own or 0.05, (1 + own) / 2)
        values = self.pilot.icc_interval if self.pilot else (own / 2, higher)
        least = self.clusters_for(effect, self.alpha * 1.0001)
        most = max(self.clusters_for(effect, 0.95) * 1.3, 1.2 * self.clusters, least + 4 * step)
        counts = np.unique(np.ceil(np.linspace(least, most, 40) / step).astype(int)) * step
        ax = prepare(ax)
        for value in sorted({own, *values}):
            changes: dict[str, Any] = {name: value}
            powers = [replace(self, clusters=int(count), **changes).power(effect) for count in counts]
            style = "-" if value == own else "--" if value > own else ":"
            ax.plot(counts, powers, style, color=BLUE, label=f"{'k' if self.rate else 'ICC'} {value:.2g}")
        ax.scatter(self.clusters, self.power(effect), color=BLUE, zorder=3)
        ax.axhline(0.8, color="black", linewidth=0.8)
        ax.yaxis.set_major_formatter(lambda value, _: f"{value:.0%}")
        ax.locator_params(axis="x", integer=True)
        ax.set(xlabel="Clusters", ylabel=f"Power for a difference of {effect:.3g}", ylim=(0, 1))
        legend_above(ax)
        return ax

    def summary(self, effect: float | None = None, power: float = 0.8) -> str:
        """Write the design effect, the assumptions, the sizes that `effect` needs, and a protocol's text.

        Without an effect, it is for the least increase that has this power.
        """
        self._check_power(power)
        lines = [
            f"Design effect: {self.design_effect:.3g}, on {test_of(self, 0).df:,.1f} degrees of freedom."
        ]
        if effect is None:
            directions = ["increase", *["decrease"] * (self.sd is None)]
            lines += [
                _answer(
                    f"The least {each} with {100 * power:g}% power is {{:.3g}}.",
                    self.detectable,
                    power,
                    direction=each,
                )
                for each in directions
            ]
            with suppress(InputError):
                effect = self.detectable(power)
        else:
            wanted = f"{100 * power:g}% power needs"
            lines += [
                f"The power for a difference of {effect:g} is {description.percent(self.power(effect), 1)}.",
                _answer(f"At this size, {wanted} {{:,}} clusters.", self.clusters_for, effect, power),
                _answer(f"With these clusters, {wanted} a size of {{:,.12g}}.", self.size_for, effect, power),
            ]
            if self.pilot is not None:
                text = f"At the unfavorable ends of the pilot's intervals, {wanted} {{:,}} clusters."
                lines.append(_answer(text, self.unfavorable().clusters_for, effect, power))
        return description.printout(self, lines, None if effect is None else (effect, self.power(effect)))

    def __repr__(self) -> str:
        return self.summary()

    def _check_effect(self, effect: float) -> None:
        outcome = outcome_of(self)
        check_number("effect", effect, -math.inf)
        if not outcome.limits[0] < outcome.control + effect < outcome.limits[1]:
            raise InputError(
                f"An effect of {effect:g} would make the {outcome.noun} {outcome.control + effect:g}. An "
                f"effect is a difference: for a ratio r, give {outcome.control:g} × (r − 1)."
            )

    def _check_power(self, power: float, effect: float | None = None) -> None:
        check_probability("power", power)
        if power <= self.alpha or effect == 0:
            raise InputError(
                f"With no effect, the power is alpha, {self.alpha:g}. Ask for an effect, and for more power."
            )


def _least(is_enough: Callable[[int], bool], low: int, high: int) -> int | None:
    """Find the least whole number that is enough, by doubling and then bisection."""
    if not is_enough(high):
        return None
    short, enough = low - 1, low
    while not is_enough(enough):
        short, enough = enough, min(2 * enough, high)
    while enough - short > 1:
        middle = (short + enough) // 2
        short, enough = (short, middle) if is_enough(middle) else (middle, enough)
    return enough


def _answer(sentence: str, question: Callable[..., float], *arguments: Any, **keywords: Any) -> str:
    """Put the answer in the sentence, or say why there is none."""
    try:
        return sentence.format(question(*arguments, **keywords))
    except InputError as error:
        return str(error)
