"""Systemic and model risk, and the split of the variance by its source."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from runoff.models.arrays import FloatArray, ratio
from runoff.models.calendar.effects import mirrored_normals
from runoff.models.development.projection.kernel import Factors
from runoff.models.development.projection.valued_claims import ValuedClaims, lognormal
from runoff.models.development.run_off import RunOff
from runoff.models.exhibit import Exhibit, Plot, Series
from runoff.models.forecast import Forecast, Simulation
from runoff.models.simulation.streams import generator

MOST_SPREAD = 0.5


@dataclass(frozen=True)
class Risks:
    """Factors with a mean of 1 that all claims on a path share."""

    parameters: Factors
    calendar: FloatArray  # future periods by paths
    model: FloatArray  # by path

    @classmethod
    def drawn(
        cls,
        parameters: Factors,
        years: FloatArray,
        shock: float,
        spread: float,
        simulation: Simulation,
    ) -> "Risks":
        """Prices follow a random walk with this yearly `shock`, seen at these `years` ahead."""
        rng, steps = generator(simulation.seed, "auto"), np.diff(years, prepend=0)
        model = lognormal(np.array([[spread]]), mirrored_normals(rng, 1, simulation.paths))[0]
        # Period by period, so that a shorter horizon gets the same first shocks.
        moves = np.vstack([mirrored_normals(rng, 1, simulation.paths) for _ in years])
        walk = np.cumsum(shock * np.sqrt(steps)[:, None] * moves, axis=0)
        return cls(parameters, np.exp(walk - shock**2 * years[:, None] / 2), model)

    @property
    def factors(self) -> Factors:
        """All three, as the kernel takes them."""
        return Factors(self.parameters.level * self.model, self.parameters.price * self.calendar)

    def variances(self, forecast: Forecast) -> dict[str, float]:
        """The variance that each factor alone gives the mean payments. The rest is chance."""
        flows = forecast.total.by_period.mean(axis=1).sum(axis=0)
        level, price = self.parameters.level, self.parameters.price[: len(flows)]
        rbns = (forecast.rbns or forecast.total).by_year.mean(axis=2).sum(axis=0)
        by_class = np.append(rbns, flows.sum() - rbns.sum())
        trend = ratio(flows @ (price / price.mean(axis=1, keepdims=True)), flows.sum(), 1.0)
        shared = {
            "parameter": float((by_class @ level * trend).var()),
            "systemic": float((flows @ self.calendar[: len(flows)]).var()),
            "model": float((flows.sum() * self.model).var()),
        }
        process = float(forecast.total.reserve.var()) - sum(shared.values())
        return {"process": max(process, 0)} | shared


def parameter_factors(valued: ValuedClaims, run_off: RunOff) -> Factors:
    """The projection's factors without its own shocks to prices, which systemic risk replaces."""
    if prices := valued.prices:
        steady = prices.effect.model_copy(update={"wander": 0.0})
        components = {**valued.components, "prices": prices.model_copy(update={"effect": steady})}
        valued = replace(valued, components=components)
    return valued.factors(run_off)


def model_spread(totals: Mapping[str, float], weights: Mapping[str, float]) -> float:
    """The weighted standard deviation of the models' reserves, over their weighted mean."""
    values, shares = np.array([totals[name] for name in weights]), list(weights.values())
    mean = np.average(values, weights=shares)
    spread = np.sqrt(np.average((values - mean) ** 2, weights=shares))
    return min(float(ratio(spread, mean)), MOST_SPREAD)


def variance_exhibit(variances: Mapping[str, float], shock: float) -> Exhibit:
    """The split as a table and a plot."""
    values = np.array(list(variances.values()))
    shares = 100 * ratio(values, values.sum())
    columns = {"standard_deviation": np.sqrt(values), "share_of_variance_%": shares}
    table = pl.DataFrame({"source": list(variances), **columns})
    text = (
        "Process: chance in how many claims are unreported and how each turns out. Parameter: what "
        f"the data leaves unknown. Systemic: shocks of {shock:.1%} a year to all future payments, "
        "sized from the back-tests. Model: the spread between the models."
    )
    plot = Plot("", "", "Share of the variance, %", (Series("", list(variances), shares, "bars"),))
    return Exhibit("variance", "Where the uncertainty comes from", text, table, (plot,))
