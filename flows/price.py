"""From a ledger with policies to their pure premiums."""

from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any

from runoff.data_contracts.ledger import Snapshot
from runoff.models.pricing.premium import pricing_recipe
from runoff.tasks import price as pricing
from runoff.tasks import steps
from runoff.tasks.platform import tracking
from runoff.tasks.platform.orchestration import flow
from runoff.tasks.settings.file import Settings
from runoff.tasks.settings.options import simulation_of


@flow("Prices at {as_of}")
def price(
    settings: Settings,
    as_of: date,
    out: Path | None = None,
    frames: Mapping[str, Any] | None = None,
) -> pricing.PricingRun:
    """Check the ledger, fit occurrence and development, simulate severities, and write premiums."""
    validation = steps.validate(steps.read_ledger(settings, frames))
    steps.require_amounts(validation)
    snapshot = steps.take_snapshot(validation, as_of)
    simulation = settings.simulation
    provenance = steps.log_provenance(snapshot, simulation.seed, paths=simulation.paths)
    priorities = pricing.priorities_to_price(snapshot, settings)
    quotes = [_quote(snapshot, priority, settings, provenance) for priority in priorities]
    run = pricing.PricingRun(settings, validation, provenance, quotes, tracking.run_id())
    pricing.publish_prices(run, out)
    return run


def _quote(
    snapshot: Snapshot, priority: float | None, settings: Settings, provenance: Mapping[str, Any]
) -> pricing.Quote:
    notes: tuple[str, ...] = ()
    if priority:
        snapshot, notes = pricing.apply_priority(snapshot, priority, settings)
    plan = steps.build_features(pricing_recipe(settings.model, priority), snapshot)
    model = steps.fit_model(plan, snapshot.as_of, {**provenance, "common_priority": priority})
    prices = pricing.price_policies(model, snapshot, settings, simulation_of(settings))
    return pricing.Quote(priority, model, prices, notes)
