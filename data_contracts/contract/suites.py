"""Running rules as Great Expectations suites. Its verdict decides which rows fail.

Great Expectations works on pandas, so a built-in rule hands it each distinct value of its measure
once, and the values that it rejects are traced back to their rows here.
"""

import logging
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from runoff.data_contracts.contract.rules import Rule
from runoff.data_contracts.errors import SettingsError, require_known, suggest
from runoff.data_contracts.settings import Expectation, Severity

# Arguments that we set ourselves or, as with a row condition, that would be evaluated as code.
_RESERVED = (
    *("id", "meta", "severity", "result_format", "batch_id", "catch_exceptions", "windows"),
    *("rendered_content", "row_condition", "condition_parser"),
)
_GX_SEVERITY = {"error": "critical", "warning": "warning"}


@dataclass(frozen=True)
class RuleResult:
    """What one rule found. `rows` is empty for a rule that passed or is about the whole table."""

    rule: str
    severity: Severity
    field: str | None
    problem: str
    remedy: str
    passed: bool
    rows: pl.Series


def great_expectations() -> Any:
    """The library, imported late because that takes seconds, and told not to call home."""
    os.environ["GX_ANALYTICS_ENABLED"] = "false"
    import great_expectations

    logging.getLogger("great_expectations").setLevel(logging.CRITICAL)
    return great_expectations


class SuiteRunner:
    """One validation's connection to Great Expectations. `suites` keeps each suite that it ran."""

    def __init__(self) -> None:
        self._gx = great_expectations()
        self.suites: list[dict[str, Any]] = []

    @cached_property
    def _batches(self) -> Any:
        context = self._gx.get_context(mode="ephemeral")
        context.variables.progress_bars = {"globally": False}
        asset = context.data_sources.add_pandas("ledger").add_dataframe_asset("rows")
        return asset.add_batch_definition_whole_dataframe("whole")

    def check(self, name: str, rows: pl.DataFrame, rules: Sequence[Rule]) -> list[RuleResult]:
        """Hold these rows to each built-in rule that applies to them."""
        rules = [rule for rule in rules if rule.applies_to(rows)]
        measures = rows.select(rule.measure.alias(rule.name) for rule in rules)
        distinct = [_distinct(column) for column in measures]
        height = max(map(len, distinct))
        frame = pl.DataFrame([each.extend_constant(None, height - len(each)) for each in distinct])
        expectations = [
            self._gx.expectations.ExpectColumnValuesToBeBetween(
                column=rule.name,
                min_value=rule.least,
                max_value=rule.most,
                severity=_GX_SEVERITY[rule.severity],
                description=f"No row has {rule.problem}.",
                meta={"rule": rule.name},
            )
            for rule in rules
        ]
        failures = self._run(name, frame, expectations)
        outcomes = []
        for rule in rules:
            failing = rows["row"].clear()
            if rule.name in failures:
                values = frame[rule.name].gather(failures[rule.name]["unexpected_index_list"])
                is_bad = measures[rule.name].cast(pl.Int32).is_in(values.implode())
                failing = rows["row"].filter(is_bad).sort()
            about = (rule.name, rule.severity, rule.field, rule.problem, rule.remedy)
            outcomes.append(RuleResult(*about, passed=failing.is_empty(), rows=failing))
        return outcomes

    def check_user_rules(
        self, name: str, rows: pl.DataFrame, rules: Sequence[Expectation]
    ) -> list[RuleResult]:
        """Hold these rows to the user's expectations, which see whole columns."""
        labels = [f"{number}" for number in range(len(rules))]
        columns = [_columns_named(each, rows.drop("row").columns) for each in rules]
        needed = dict.fromkeys(column for named in columns for column in named)
        frame = rows.select(*needed) if all(columns) else rows.drop("row")
        expectations = [self._build(*pair) for pair in zip(rules, labels, strict=True)]
        failures = self._run(f"{name} (own rules)", frame, expectations)
        outcomes = []
        for each, label, named in zip(rules, labels, columns, strict=True):
            result = failures.get(label, {})
            if "error" in result:
                raise SettingsError(
                    f"[[contract.expectations]] {each.type} could not be run: {result['error']} "
                    "Check that its arguments suit the column's type."
                )
            failing = rows["row"].gather(
                pl.Series(result.get("unexpected_index_list"), dtype=pl.UInt32)
            )
            rule = each.name or "_".join([each.type, *named])
            asked = ", ".join(f"{key} = {value}" for key, value in each.arguments.items())
            seen = f", found {result['observed_value']}" if "observed_value" in result else ""
            problem = f"failed {each.name or each.type} ({asked[:200]}{seen[:200]})"
            remedy = "Correct the data, or change the rule under [[contract.expectations]]."
            about = (rule, each.severity, named[0] if named else None, problem, remedy)
            outcomes.append(RuleResult(*about, passed=label not in failures, rows=failing))
        return outcomes

    def _build(self, rule: Expectation, label: str) -> Any:
        classes = {
            kind.expectation_type: kind
            for name, kind in vars(self._gx.expectations).items()
            if name.startswith(
                ("ExpectColumn", "ExpectTable", "ExpectCompound", "ExpectMulti", "ExpectSelect")
            )
        }
        where = "[[contract.expectations]]"
        if rule.type not in classes:
            raise SettingsError(
                f'{where}: "{rule.type}" is no expectation. {suggest(rule.type, classes)}'
            )
        known = [name for name in classes[rule.type].__fields__ if name not in _RESERVED]
        require_known(rule.arguments, known, f"{where}: {rule.type} takes no")
        try:
            return classes[rule.type](
                **rule.arguments, severity=_GX_SEVERITY[rule.severity], meta={"rule": label}
            )
        except (ValueError, TypeError, self._gx.exceptions.GreatExpectationsError) as error:
            reason = " ".join(str(error).split())
            raise SettingsError(f"{where}: {rule.type} has wrong arguments: {reason}") from None

    def _run(self, name: str, frame: pl.DataFrame, expectations: list[Any]) -> dict[str, Any]:
        """The full result of each expectation that failed, by its label."""
        batch = self._batches.get_batch({"dataframe": frame.to_pandas(date_as_object=True)})
        suite = self._gx.ExpectationSuite(name, expectations=expectations)
        self.suites.append(suite.to_json_dict())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # Listing failures costs more than finding them, and most rules pass.
            verdicts = batch.validate(suite, result_format="BOOLEAN_ONLY").results
            failed = {each.expectation_config.meta["rule"] for each in verdicts if not each.success}
            if not failed:
                return {}
            again = [each for each in expectations if each.meta["rule"] in failed]
            suite = self._gx.ExpectationSuite(name, expectations=again)
            results = batch.validate(suite, result_format="COMPLETE").results
        return {
            each.expectation_config.meta["rule"]: each.result or _error(each) for each in results
        }


def _error(result: Any) -> dict[str, str]:
    details = result.exception_info or {}
    for each in (details, *details.values()):
        if isinstance(each, dict) and each.get("raised_exception"):
            return {"error": str(each["exception_message"]).strip().rstrip(".") + "."}
    return {}


def _distinct(measure: pl.Series) -> pl.Series:
    if measure.dtype == pl.Boolean:
        seen = [value for value, found in ((0, not measure.all()), (1, measure.any())) if found]
        return pl.Series(measure.name, seen or [None], pl.Int32)
    # Whole numbers of days or years, so ticking them off beats hashing them.
    values = measure.drop_nulls().to_numpy()
    least = values.min(initial=0)
    is_seen = np.zeros(values.max(initial=0) - least + 1, bool)
    is_seen[values - least] = True
    return pl.Series(measure.name, np.flatnonzero(is_seen) + least, pl.Int32).extend_constant(
        None, 1
    )


def _columns_named(rule: Expectation, available: list[str]) -> list[str]:
    named = [
        rule.arguments[key] for key in ("column", "column_A", "column_B") if key in rule.arguments
    ]
    if not rule.type.startswith("expect_table") and isinstance(
        rule.arguments.get("column_list"), list
    ):
        named += rule.arguments["column_list"]
    for name in named:
        if name not in available:
            raise SettingsError(
                f'[[contract.expectations]]: the {rule.table} have no column "{name}". '
                f"{suggest(str(name), available)}"
            )
    return named
