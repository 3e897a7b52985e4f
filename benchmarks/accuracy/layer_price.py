"""The price of 2.5 million in excess of 2.5 million, against the generating process's true cost.

Usage: python -m benchmarks.accuracy.layer_price [PORTFOLIOS]
"""

import sys

import numpy as np

from benchmarks.common import generated_ledger, print_table
from runoff.models.forecast import Simulation
from runoff.models.model import fit
from runoff.models.portfolios import large_claims
from runoff.models.portfolios.scenarios import generate
from runoff.models.pricing.options import Pricing
from runoff.models.pricing.premium import METHODS, price, pricing_recipe
from runoff.models.pricing.priority import above_common_priority, usual_common_priority
from runoff.models.treaty import Treaty

LAYER = Treaty(deductible=2_500_000, limit=5_000_000)


def main() -> None:
    portfolios = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    true_rate = {}
    for seed, name in enumerate(large_claims.PORTFOLIOS["portfolio"], start=1000):
        frequency, ultimates = large_claims.true_ultimates(name, 300_000, seed)
        true_rate[name] = frequency * LAYER.ceded(ultimates).mean()
    errors, distances = np.zeros((2, portfolios, len(METHODS)))
    for seed in range(portfolios):
        settings, ledger = generated_ledger(generate("reinsurance", seed=seed))
        snapshot = ledger.as_of(large_claims.AS_OF)
        own = settings.model.odm.priority
        common = usual_common_priority(snapshot, own, LAYER)
        snapshot = above_common_priority(snapshot, common, own)[0]
        recipe = pricing_recipe(settings.model, common).model_copy(update={"diagnostics": False})
        simulation = Simulation(paths=100, treaty=LAYER)
        prices = price(fit(recipe, snapshot), snapshot, Pricing(new_claims=200_000), simulation)
        exposures = prices.by_segment.select("segment", "exposure").iter_rows()
        truth = sum(exposure * true_rate[name] for name, exposure in exposures)
        gaps = np.array([prices.total(f"premium_{name}") - truth for name in METHODS])
        errors[seed] = gaps / truth
        distances[seed] = gaps / [prices.errors[name] or np.nan for name in METHODS]
    rows = [
        (
            name,
            f"{error.mean():+.1%}",
            f"{error.std(ddof=1):.1%}",
            "" if np.isnan(distance).all() else f"{(abs(distance) < 2).sum()} of {portfolios}",
        )
        for name, error, distance in zip(METHODS, errors.T, distances.T, strict=True)
    ]
    print_table(("severity", "mean error", "its spread", "within 2 standard errors"), rows)


if __name__ == "__main__":
    main()
