"""Features that change as a claim develops: SQL for their past, and rules for their future."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import polars as pl

from runoff.data_contracts.ledger import Snapshot
from runoff.models.learners.binning import Ranges

# Rules may read this, which is the period's payments less its recoveries, beside any feature and
# any layer's outcome. No covariate can have an asterisk in its name.
NET_PAID = "*net_paid"


class Move(NamedTuple):
    """A feature's next value: `keep` times its own, plus `add`, plus `times` the source."""

    keep: float = 1.0
    add: float = 0.0
    times: float = 0.0


@dataclass(frozen=True)
class Rule:
    """What the end of a period does to one feature.

    It moves by `then` where the size of `test` is over `above`, and otherwise by `otherwise`. The
    result is held between `low` and `high`, and then divided by the feature `per`, if one is named.
    Rules run in order, so each sees what earlier ones did.
    """

    target: str
    then: Move
    otherwise: Move | None = None
    source: str = NET_PAID
    test: str = NET_PAID
    above: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    per: str = ""

    @property
    def reads(self) -> tuple[str, ...]:
        """Its source, its test and its divisor."""
        return self.source, self.test, self.per


@dataclass(frozen=True)
class History:
    """Related features, each the target of one rule or more.

    `columns` takes the snapshot and rows of the panel, and gives each feature's value as each of
    those periods began: in the same order, without gaps. A feature is binned as an amount if its
    column is a float and as a count if not, unless `binnings` says how. Those whose names start
    with an underscore only serve the rules, and `aliases` are other names that a recipe may use.
    A new claim starts from zero, or from `at_reporting`.
    """

    rules: tuple[Rule, ...]
    columns: Callable[[Snapshot, pl.DataFrame], pl.DataFrame] | None = None
    binnings: Mapping[str, Ranges] = field(default_factory=dict)
    at_reporting: Mapping[str, float] = field(default_factory=dict)
    aliases: Mapping[str, str] = field(default_factory=dict)

    @property
    def names(self) -> tuple[str, ...]:
        """The features."""
        return tuple(dict.fromkeys(rule.target for rule in self.rules))


def rules_for(offered: Sequence[History], names: Collection[str]) -> tuple[Rule, ...]:
    """The rules of these features, and of those that they read."""
    rules, needed = [rule for each in offered for rule in each.rules], set(names)
    while read := {name for rule in rules if rule.target in needed for name in rule.reads} - needed:
        needed |= read
    return tuple(rule for rule in rules if rule.target in needed)


def with_history(
    rows: pl.DataFrame, snapshot: Snapshot, offered: Sequence[History], names: Collection[str]
) -> pl.DataFrame:
    """Rows of the panel, with a column for each of these features."""
    for each in offered:
        if each.columns and (wanted := [name for name in each.names if name in names]):
            rows = rows.hstack(each.columns(snapshot, rows).select(wanted))
    return rows
