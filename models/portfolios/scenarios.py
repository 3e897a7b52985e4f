"""The generated portfolios by name."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from functools import partial
from typing import Any, get_args

import polars as pl

from runoff.data_contracts.errors import SettingsError, require_known
from runoff.models.portfolios import benefits, delays, large_claims, machine, motor, synthetic

FEWEST_CLAIMS, MOST_CLAIMS = 100, 20_000_000


@dataclass(frozen=True)
class Portfolio:
    """A ledger whose future is on file. `settings` are the tables of its `runoff.toml`."""

    claims: pl.DataFrame
    transactions: pl.DataFrame
    as_of: date
    settings: dict[str, dict[str, Any]]
    policies: pl.DataFrame | None = None

    @property
    def tables(self) -> dict[str, pl.DataFrame]:
        """The ledger's tables, by name."""
        tables = {"claims": self.claims, "transactions": self.transactions}
        if self.transactions.is_empty():
            del tables["transactions"]
        return tables if self.policies is None else tables | {"policies": self.policies}


def _from_machine(scenario: machine.Scenario, claims: int | None, seed: int) -> Portfolio:
    return Portfolio(
        *machine.simulate(scenario, claims or 125_000, seed),
        as_of=machine.LAST_ACCIDENT.astype(date),
        settings={
            "ledger": {"segment": "type", "complete_from": machine.FIRST_REPORT.item()},
            "model": {"grid": "year", "max_development": machine.DEVELOPMENT_YEARS},
        },
    )


def _synthetic(
    scenario: str,
    claims: int | None,
    seed: int,
    *,
    recoveries: bool = False,
    case_reserves: bool = False,
) -> Portfolio:
    design = synthetic.DESIGNS[scenario]
    tables = synthetic.simulate(
        design, claims or design.claims, seed, recoveries=recoveries, case_reserves=case_reserves
    )
    return Portfolio(*tables, as_of=synthetic.LAST_ACCIDENT.astype(date), settings={})


def _accident_benefits(claims: int | None, seed: int) -> Portfolio:
    return Portfolio(
        *benefits.simulate(claims or benefits.ACCIDENTS, seed),
        as_of=benefits.LAST_ACCIDENT.astype(date),
        settings={"ledger": {"segment": "loss_type"}, "model": {"grid": "quarter"}},
    )


def _from_delays(scenario: delays.Scenario, claims: int | None, seed: int) -> Portfolio:
    table = delays.simulate(scenario, claims or delays.CLAIMS, seed)
    settings = {"model": {"counts": "reverse-cox", "grid": "quarter"}}
    return Portfolio(table, pl.DataFrame(), delays.LAST_ACCIDENT.astype(date), settings)


def _motor(claims: int | None, seed: int) -> Portfolio:
    table, transactions, policies = motor.simulate(claims or motor.CLAIMS, seed)
    settings = {"model": {"counts": "policy-em"}}
    return Portfolio(table, transactions, motor.LAST_DAY.astype(date), settings, policies)


def _large_claims(claims: int | None, seed: int) -> Portfolio:
    table, transactions, policies = large_claims.simulate(claims or large_claims.ACCIDENTS, seed)
    return Portfolio(table, transactions, large_claims.AS_OF, large_claims.settings(), policies)


SCENARIOS: dict[str, Callable[[int | None, int], Portfolio]] = {
    name: partial(_from_machine, name) for name in get_args(machine.Scenario)
}
SCENARIOS |= {name: partial(_from_delays, name) for name in get_args(delays.Scenario)}
SCENARIOS |= {name: partial(_synthetic, name) for name in synthetic.DESIGNS}
SCENARIOS["accident-benefits"] = _accident_benefits
SCENARIOS |= {"motor": _motor, "reinsurance": _large_claims}


def check_portfolio(scenario: str, claims: int | None, seed: int) -> None:
    """Refuse a portfolio that cannot be generated."""
    require_known([scenario], SCENARIOS, "There is no scenario")
    if claims is not None and not FEWEST_CLAIMS <= claims <= MOST_CLAIMS:
        raise SettingsError(f"--claims is {claims:,}. Choose {FEWEST_CLAIMS} to {MOST_CLAIMS:,}.")
    if seed < 0:
        raise SettingsError(f"--seed is {seed}. Choose a whole number from 0 up.")


def generate(
    scenario: str,
    claims: int | None = None,
    seed: int = 0,
    *,
    recoveries: bool = False,
    case_reserves: bool = False,
) -> Portfolio:
    """A portfolio of this scenario, from this many accidents (by default, as in its paper)."""
    check_portfolio(scenario, claims, seed)
    if not (recoveries or case_reserves):
        return SCENARIOS[scenario](claims, seed)
    if scenario not in synthetic.DESIGNS:
        raise SettingsError(
            f'The scenario "{scenario}" takes neither --recoveries nor --case-reserves. '
            f"Leave them out, or choose from: {', '.join(synthetic.DESIGNS)}."
        )
    return _synthetic(scenario, claims, seed, recoveries=recoveries, case_reserves=case_reserves)
