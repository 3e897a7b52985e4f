import pytest
from benefit_ledgers import benefit_tables, snapshot_of

from runoff.models.catalogue import Recipe
from runoff.models.model import fit


@pytest.fixture(scope="session")
def two_types():
    """A snapshot with medical and disability payments, and the whole model fitted to it."""
    snapshot = snapshot_of(*benefit_tables(4000, "medical", "disability"))
    return snapshot, fit(Recipe(name="claim-score", grid="quarter"), snapshot)
