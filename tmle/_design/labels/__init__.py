"""`Labels`: a reader's words for columns and their levels. They change what is written, and no number."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import pandas as pd

from superlearner_h._support import InputError, folded, label, listed, shown
from tmle._design.columns import Arms, Outcome, Roles, Wording

_CODES, _AFFIRMING = {"true", "false", "yes", "no", "y", "n"}, {"1", "true", "yes", "y"}
_MENTION = re.compile(
    r"(?<![^\s(])(?:'(?P<quoted>[^']+)'(?!\w)"  # 'age'
    r"|(?P<bare>[\w.]+)(?: = (?P<level>[^:.]+)(?=:)|(?= \(\d| is blank)))"  # sex = male:, age (7)
)
_SUMMARIES = {
    "the mean of": "the mean",
    "the mean rank of": "the mean rank",
    "the share with": "the proportion",
    "the risk of": "the risk",
    "the rate of": "the rate",
}


@dataclass(frozen=True)
class Labels:
    """`texts` goes by a column, by `column=level`, or by a level that names none of the `columns`."""

    texts: Mapping[str, str] = field(default_factory=dict)
    columns: frozenset[str] = frozenset()

    @classmethod
    def read(cls, frame: pd.DataFrame, given: Mapping[Any, str] | None) -> "Labels":
        """Take the user's own, and otherwise those that the table's file carried."""
        if not isinstance(given, Mapping | None) or not all(
            isinstance(each, str) for each in (given or {}).values()
        ):
            raise InputError(f"labels must map columns and levels to text, and is {shown(given)}.")
        texts = {**frame.attrs.get("labels", {}), **(given or {})}
        for name, levels in frame.attrs.get("value_labels", {}).items():
            texts = _by_codes(name, levels, texts) | texts
        return cls(
            {label(key): text.strip() for key, text in texts.items() if text.strip()},
            frozenset(map(label, frame.columns)),
        )

    def column(self, name: Hashable) -> str:
        """Name a column, or an encoded one such as `sex=male`."""
        column, equals, level = (text := label(name)).partition("=")
        if equals and (column in self.texts or text in self.texts or level in self.texts):
            return f"{self.column(column)}: {self.level(column, level)}"
        if (stem := text.removesuffix(" is missing")) != text and text not in self.texts:
            return f"{self.column(stem)} is missing"
        return self.texts.get(text, text)

    def level(self, column: Hashable, value: Any) -> str:
        """Name one of its levels, or several that were joined."""
        text = label(value)
        parts = [self.texts.get(f"{column}={each}", "") for each in re.split(", | or ", text)]
        if f"{column}={text}" not in self.texts and all(parts):
            return " or ".join(parts)
        return self.texts.get(f"{column}={text}") or (
            text if text in self.columns else self.texts.get(text, text)
        )

    def reword(self, text: str) -> str:
        """Name the columns that a note quotes, counts or gives a level of. Code in it stays as it is."""

        def named(match: re.Match[str]) -> str:
            name = match["quoted"] or match["bare"]
            if name.removesuffix(" is missing") not in self.columns:
                return match[0]
            if match["level"]:
                return f"{self.column(name)} = {self.level(name, match['level'])}"
            if (title := self.column(name)) == name:
                return match[0]
            return f"“{title}”" if match["quoted"] else title

        return _MENTION.sub(named, text)

    def arms(self, arms: Arms) -> Arms:
        """Reword the arms. A level that speaks for itself goes without its column."""
        columns, levels = list(arms.levels.names), arms.levels.to_frame(index=False)
        named = [[self.level(column, each) for each in levels[column]] for column in columns]
        named = [
            own if len(set(own)) == levels[column].nunique() else list(map(label, levels[column]))
            for column, own in zip(columns, named, strict=True)
        ]
        titles = [self.column(each) for each in columns]
        titles = titles if len(set(titles)) == len(titles) else list(map(label, columns))
        if len(columns) == 1:
            (names,) = named
            start = f"{titles[0]} = " * any(map(is_code, names))
            keys, phrases = names[:-1], [f"{start}{name} rather than {names[-1]}" for name in names[:-1]]
            index, words = (
                pd.Index(names, name=titles[0]),
                f"{titles[0]} ({names[0] if len(names) == 2 else f'each of {len(keys)} arms'} vs "
                f"{names[-1]})",
            )
        else:
            names = [
                ", ".join(map("=".join, zip(titles, each, strict=True))) for each in zip(*named, strict=True)
            ]
            phrases = [
                f"{title} = {own[0]} rather than {own[-1]}" for title, own in zip(titles, named, strict=True)
            ]
            keys, phrases = [*titles, " × ".join(titles)], [*phrases, phrases[1]]
            index = pd.MultiIndex.from_arrays(named, names=titles)
            words = " and ".join(
                f"{title} ({own[0]} vs {own[-1]})" for title, own in zip(titles, named, strict=True)
            )
        comparisons = tuple(
            replace(each, key=key, words=phrase, subject=each.subject and f"the effect of {titles[0]}")
            for each, key, phrase in zip(arms.comparisons, keys, phrases, strict=True)
        )
        return replace(arms, levels=index, names=tuple(names), comparisons=comparisons, words=words)

    def outcome(self, roles: Roles, outcome: Outcome) -> str:
        """Name the outcome, and its event's level, unless that is a 1, a yes or the name itself."""
        title, event = self.column(roles.outcome_name), self._event(roles, outcome)
        return title if folded(event or "1") in _AFFIRMING or event == title else f"{title} = {event}"

    def _event(self, roles: Roles, outcome: Outcome) -> str | None:
        """A column of 0 and 1 names no event, but its 1 may have a label."""
        if outcome.event is not None:
            return self.level(roles.outcome_name, outcome.event)
        return self.texts.get(f"{roles.outcome_name}=1") if outcome.is_indicator else None

    def wording(self, roles: Roles, outcome: Outcome) -> Wording:
        """Reword the outcome. Its label names the event, so it needs no 1 or yes after it."""
        kind: Any = roles.kind
        columns, name = [column for _, column in kind.columns], roles.outcome_name
        given = {each.name: getattr(kind, each.name) for each in fields(kind)}
        renamed = {
            key: self.column(value)
            for key, value in given.items()
            if isinstance(value, str) and value in columns and key != "summary"
        }
        event = self._event(roles, outcome)
        wording = replace(kind, **renamed).wording(replace(outcome, event=event))
        if label(name) not in self.texts:
            return wording
        title, texts = self.column(name), {"name": wording.name, "mean": wording.mean}
        for needless in [f"{title} = {event or 1}"] * (self.outcome(roles, outcome) == title) + [
            f"{title} out of {renamed.get('trials')}"
        ]:
            texts = {key: text.replace(needless, title) for key, text in texts.items()}
        # A finding stands under the label, since not every label can stand in a sentence.
        mean = _SUMMARIES.get(texts["mean"].removesuffix(f" {title}"), texts["mean"])
        return replace(wording, name=texts["name"], mean=mean)


def _by_codes(name: Hashable, levels: Mapping[Any, str], texts: Mapping[Any, str]) -> dict[str, str]:
    """Read the keys that name a file's levels by their codes. One that is also a level's text names that."""
    named = {label(code): text for code, text in levels.items() if f"{name}={label(code)}" in texts}
    codes = {code: text for code, text in named.items() if code not in levels.values()}
    if codes and (both := [code for code, text in named.items() if code not in (text, *codes)]):
        raise InputError(
            f"The label for {name} = {both[0]} could be for that code, or for the level that the file calls "
            f"so. Name each level as the file calls it: {listed(levels.values())}."
        )
    return {f"{name}={text}": texts[f"{name}={code}"] for code, text in codes.items()}


def is_code(text: str) -> bool:
    """Tell whether a level, such as 1 or yes, says nothing without its column."""
    return folded(text) in _CODES or not any(map(str.isalpha, text))
