"""HTML: the templates, which escape all text, and the tables that a notebook shows."""

import re
from functools import cache, partial
from itertools import count
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from superlearner_h._support import from_to
from tmle._notes import texts_of
from tmle._results import Effects, Findings, SubgroupEffects, facts_of

from . import consort, prose, tables

# A word processor would end a line between a hyphen and its number, but not after a minus sign.
_HYPHEN_OF_A_NUMBER = re.compile(r"(?<![^\s(])-(?=\d[\d.,]*(?:e[-+]\d+)?(?:$|[\s;:)]))")


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader("tmle._reporting"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    templates.filters["signed"] = partial(_HYPHEN_OF_A_NUMBER.sub, "\N{MINUS SIGN}")
    return templates


def render(template: str, **content: Any) -> str:
    """Fill in a template. Its tables and figures take their numbers from `numbers`."""
    helpers = {"prose": prose, "tables": tables, "consort": consort, "from_to": from_to}
    numbers = {"Table": count(1).__next__, "Figure": count(1).__next__}
    return _templates().get_template(template).render(content, numbers=numbers, **helpers)


def result_view(found: Findings) -> str:
    """Return a result's tables and notes, without plots."""
    before = [f"{found.method.name}.", found.estimand, *found.said("adjustment")]
    shown = [tables.arm_rows(found), *tables.effect_tables(found), *tables.candidate_tables(found)]
    after, notes = (
        [prose.describe_inference(found), *prose.verdicts(found)],
        texts_of(found.notes, "warning", "note"),
    )
    return render("notebook.html", before=before, shown=shown, after=after, notes=notes)


def subgroups_view(effects: SubgroupEffects) -> str:
    """Return the subgroups' table and notes."""
    shown, after = [tables.subgroup_rows(effects)], [prose.subgroup_verdict(effects)]
    return render("notebook.html", before=[], shown=shown, after=after, notes=effects.notes)


def effects_view(effects: Effects) -> str:
    """Return the table and the notes of stacked effects."""
    before = [facts_of(effects).title]
    shown = [tables.several_rows(effects)]
    after = prose.several_verdicts(effects)
    return render("notebook.html", before=before, shown=shown, after=after, notes=effects.notes)
