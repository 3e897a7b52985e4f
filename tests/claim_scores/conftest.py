from dataclasses import replace
from datetime import date

import pytest
from support import ledger_of

from runoff.data_contracts.recipe import Recipe
from runoff.models.model import fit
from runoff.models.portfolios import benefits


@pytest.fixture(scope="session")
def benefits_snapshot():
    """Accident benefits of these types, at the scenario's valuation date."""

    def build(claims, seed=0, **changes):
        types = {name: replace(benefits.BENEFITS[name], **own) for name, own in changes.items()}
        return ledger_of(*benefits.simulate(claims, seed, types)).as_of(date(2020, 12, 31))

    return build


@pytest.fixture(scope="session")
def two_types(benefits_snapshot):
    """A snapshot with medical and disability payments, and the whole model fitted to it."""
    snapshot = benefits_snapshot(4000, medical={}, disability={})
    return snapshot, fit(Recipe(name="claim-score", grid="quarter"), snapshot)
