"""Several outcomes, or several analyses, as one family."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import pandas as pd

from superlearner_h._support import InputError, check_choice, counted, label, listed, shown, warn
from tmle._design import Design, id_labels
from tmle._inference import LINKS, MEANS, WIN, Estimate
from tmle._notes import Note, warning
from tmle._results import EffectFacts, Effects, Findings, Result, effects_of, findings_of


def combine(results: Mapping[Hashable, Result], contrast: str = "difference") -> Effects:
    """Join results, for simultaneous intervals, adjusted p-values, a joint test and a forest plot.

    Their studies share clusters, wholly or in part. Clusters are matched by their ids, and the covariance
    allows for those that are shared.

    Args:
        results: Name → result, such as one for each outcome.
        contrast: The row of each result's table that is joined. With several arms, a first index level has
            the comparison.
    """
    check_choice("contrast", contrast, [*MEANS, *LINKS, WIN])
    if not (
        isinstance(results, Mapping)
        and results
        and all(isinstance(each, Result) for each in results.values())
    ):
        raise InputError('combine takes a dict of results, as in combine({"pain": TMLE().fit(study), ...}).')
    found = {name: findings_of(each) for name, each in results.items()}
    _check_alike(found, contrast)
    first, *others = (_by_label(each, contrast) for each in found.values())
    joint = first.stack(others)
    sizes, start = {}, 0
    for name, each in found.items():
        own = each.sizes(contrast)
        sizes[name], start = own.assign(place=range(start, start + len(own))), start + len(own)
    table = _joined(sizes)
    notes, words = [_sharing(found, joint)], contrast.replace("_", " ")
    if notes[0].severity == "warning":
        warn(notes[0].text)
    for name, result in results.items():
        notes += [warning(f"{label(name)}: {text}") for text in result.warnings]
    facts = EffectFacts(
        topic="outcomes",
        title=f"The {words}{' mean' * (contrast in MEANS)} in each of {listed(map(label, found), 20)}.",
        axis=words.capitalize(),
        estimate=joint.take(table.pop("place").to_numpy()),
        index=table.index,
        contrast=joint.names[0],
        settings=next(iter(found.values())).inference.settings,
        tested=range(len(table)),
        notes=notes,
        sizes=table,
    )
    return effects_of(facts)


def _joined(tables: dict[Hashable, pd.DataFrame]) -> pd.DataFrame:
    """Join tables of a row per comparison. Unless some have several, a row goes by its result's name."""
    if any(len(each) > 1 for each in tables.values()):
        keys = dict.fromkeys(key for each in tables.values() for key in each.index)
        rows = {
            (key, name): each.loc[key] for key in keys for name, each in tables.items() if key in each.index
        }
        return pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows, names=["comparison", None]))
    return pd.concat(tables.values()).set_axis(pd.Index(tables, tupleize_cols=False))


def _check_alike(found: dict[Hashable, Findings], contrast: str) -> None:
    for name, each in found.items():
        if not each.has_all(contrast):
            raise InputError(
                f"The result {shown(name)} has no {contrast} that is defined. Combine the differences."
            )
    for setting in ("confidence", "alternative"):
        if (
            len(values := dict.fromkeys(getattr(each.inference.settings, setting) for each in found.values()))
            > 1
        ):
            raise InputError(f"The results differ in {setting} ({listed(values)}). Fit them all with one.")
    if len({each.design.layout.blocks is None for each in found.values()}) > 1:
        raise InputError(
            "Some of these studies have blocks and others do not, so their independent units cannot be "
            "matched. Give them all the same block=."
        )
    units: dict[str, str] = {}
    for name, each in found.items():
        for cluster, unit in _units_by_cluster(each.design).items():
            if units.setdefault(cluster, unit) != unit:
                raise InputError(
                    f"The cluster {shown(cluster)} is in the block {shown(unit)} in {shown(name)}, and in "
                    f"{shown(units[cluster])} before it. Give the studies the same block=."
                )


def _units_by_cluster(design: Design) -> dict[str, str]:
    if (layout := design.layout).blocks is None:
        return {}
    blocks = dict(zip(layout.clusters.codes.tolist(), layout.blocks.codes.tolist(), strict=True))
    clusters, names = id_labels(layout.clusters.names), id_labels(layout.blocks.names)
    return {clusters[cluster]: names[block] for cluster, block in blocks.items()}


def _by_label(found: Findings, contrast: str) -> Estimate:
    """Write the units' ids as text, so that 7, 7.0 and "7" are one unit."""
    estimate = found.inference.of_kind(contrast)
    return replace(estimate, units=pd.Index(id_labels(estimate.units, "\x1f")))


def _sharing(found: dict[Hashable, Findings], joint: Estimate) -> Note:
    counts = [len(each.design.units) for each in found.values()]
    noun, columns = next(iter(found.values())).words.unit, {each.words.units for each in found.values()}
    if len(counts) > 1 and sum(counts) == len(joint.units):
        return warning(
            f"No {noun} id is found in two of these studies, so they are taken as independent. If they do "
            f"share {noun}s, write their ids alike."
        )
    text = (
        f"The studies have {counted(len(joint.units), noun)} in all, and the covariance allows for those "
        "that they share."
    )
    if len(columns) > 1:
        return warning(
            f"{text} Those were matched by their ids, though these are in different columns "
            f"({listed(sorted(columns))})."
        )
    return Note(text)
