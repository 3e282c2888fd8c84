"""The data of a plan's analyses: as they are or, in a blinded run, under a sham allocation."""

import argparse
import os
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from superlearner_h._command import Condition
from superlearner_h._support import InputError, as_names, folded, label, listed

from .analysis import read_allocations
from .plan_reading import Plan, arguments_of
from .study import read_studies

if TYPE_CHECKING:
    import pandas as pd

_FOLLOWING = ("uptake", "own_assignment")


class Reader:
    """Reads each analysis's columns from the same bytes. `main` has each outcome's frame."""

    def __init__(self, plan: Plan, blind: bool) -> None:
        from superlearner_h._reading import open_source

        self.plan, self.blind, self.source = plan, blind, open_source(plan.data)
        self.main: dict[str, pd.DataFrame] = {}
        self._shams: dict[str, pd.DataFrame] = {}

    def read(self, settings: dict[str, Any]) -> tuple[argparse.Namespace, "pd.DataFrame", Any]:
        """Return the arguments, the frame and the study."""
        args = arguments_of(self.plan, settings, self.source)
        args.edit, args.blind = partial(self._edit, settings), self.blind
        frame, studies = read_studies(args)
        return args, frame, next(iter(studies.values()))

    def _edit(self, settings: dict[str, Any], frame: "pd.DataFrame") -> "pd.DataFrame":
        drop_folders(frame)
        return self._with_sham(settings, frame) if self.blind else frame

    def everyone(self, settings: dict[str, Any], study: Any) -> Any:
        """Return the design without the outcome's own conditions, if those rows make a study."""
        from superlearner_h._support import collected_warnings
        from tmle._design import design_of

        with collected_warnings(), suppress(InputError):
            design = design_of(self.read(settings | {"where": self.plan.shared["where"]})[2])
            own = design_of(study)
            if (design.arms.names, design.switches_arm) == (own.arms.names, own.switches_arm):
                return design
        return None

    def _with_sham(self, settings: dict[str, Any], frame: "pd.DataFrame") -> "pd.DataFrame":
        """Replace the arms of every analysis, and deal out the columns that follow them, in whatever role."""
        self._check_roles(settings)
        sham, columns = frame.copy(), {folded(str(name)): name for name in frame}
        present = set(columns) - _named([settings], "exposure")
        for each in (each for each in self._analyses if present & _named([each], "exposure")):
            arms = self._sham_for(each, frame.index).reindex(frame.index)
            sham = sham.assign(**{name: arms[name] for name in arms if name in frame})
        arms = self._sham_for(settings, frame.index).loc[frame.index]
        if settings.get("exposure_level") == "individual":
            # Traded within its strata, an uptake would keep each cluster's real share.
            taken = [name for name in arms if folded(str(name)) in _named(self._analyses, "uptake")]
            arms = arms.assign(**{name: _dealt(frame[name], None, settings["seed"]) for name in taken})
        for key in _FOLLOWING:
            followed = arms.iloc[:, 0] if key == "uptake" else None
            for name in (columns[each] for each in _named(self._analyses, key) & set(columns)):
                sham[name] = _dealt(frame[name], followed, settings["seed"])
        return sham.assign(**dict(arms.items()))

    @property
    def _analyses(self) -> list[dict[str, Any]]:
        outcomes = self.plan.outcomes.values()
        return [each for outcome in outcomes for each in (outcome.settings, *outcome.sensitivity.values())]

    def _check_roles(self, settings: dict[str, Any]) -> None:
        """Refuse to choose or to group the rows by a column that tells the arms."""
        telling = _named(self._analyses, "exposure", *_FOLLOWING)
        if any(folded(Condition.parse(each).column) in telling for each in settings["where"]):
            raise InputError(
                "A blinded run cannot keep rows by their real arm, or by their uptake. Name the arms with "
                "treated and control."
            )
        telling -= _named([settings], "exposure")
        for key in ("cluster", "block", "strata"):
            if found := sorted(_named([settings], key) & telling):
                raise InputError(
                    f"A blinded run cannot take its {key} from {listed(found)}, which tells the real arms of "
                    "another analysis. Rehearse the two in separate plans, or as a factorial."
                )

    def _sham_for(self, settings: dict[str, Any], rows: "pd.Index") -> "pd.DataFrame":
        """All analyses of an exposure share one. It is of all the plan's rows, if those make a study."""
        key = repr(settings["exposure"])
        if key not in self._shams:
            with suppress(InputError):
                self._shams[key] = self._draw_sham(settings | {"where": self.plan.shared["where"]})
        if key not in self._shams or not rows.isin(self._shams[key].index).all():
            self._shams[key] = self._draw_sham(settings)
        return self._shams[key]

    def _draw_sham(self, settings: dict[str, Any]) -> "pd.DataFrame":
        from superlearner_h._support import collected_warnings
        from tmle._design import design_of, sham_exposure

        args = arguments_of(self.plan, settings, self.source)
        with collected_warnings():  # they may be about the real arms
            frame, studies = read_studies(args)
        allowed = read_allocations(args.allocations, frame) if args.allocations else None
        # Two exposures that drew alike would have the same sham.
        place = [each["exposure"] for each in self._analyses].index(settings["exposure"])
        return sham_exposure(design_of(*studies.values()).rows, allowed, settings["seed"] + place)


def _dealt(series: "pd.Series", arms: "pd.Series | None", seed: int) -> Any:
    """Sort the values, which forgets whose they were, and deal them out at random.

    They lean to some of the sham `arms`, since an uptake that is the same in all leaves no compliers.
    """
    import numpy as np
    import pandas as pd

    rng, is_blank = np.random.default_rng(seed), series.isna().to_numpy()
    values = np.lexsort([series.astype(object).map(label).to_numpy(str), is_blank])
    places = rng.permutation(len(series))
    if arms is not None:
        filled = places[: np.sum(~is_blank)]
        leaning = pd.factorize(arms.astype(object).map(label), sort=True)[0][filled]
        filled[:] = filled[np.argsort(leaning + rng.normal(0, 0.5, len(filled)))]
    return series.array[values[np.argsort(places)]]


def _named(analyses: list[dict[str, Any]], *keys: str) -> set[str]:
    """Gather the columns that the analyses name under these keys, as the reader matches them."""
    return {folded(str(name)) for each in analyses for key in keys for name in as_names(each.get(key, []))}


def drop_folders(frame: "pd.DataFrame") -> None:
    """Name files without their folders, so that the results are the same wherever they lie."""
    attrs = frame.attrs
    for path in list(attrs["sha256"]):
        attrs["sha256"][os.path.basename(path)] = attrs["sha256"].pop(path)
        for key in ("notes", "warnings"):
            attrs[key] = [text.replace(path, os.path.basename(path)) for text in attrs[key]]
