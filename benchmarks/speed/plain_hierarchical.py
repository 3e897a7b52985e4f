"""The hierarchical model simulated in plain NumPy: the kernel's baseline, and a check on it.

It is written as a careful NumPy user would: vectorised over claims and paths in blocks that suit
the cache, with static covariates binned once and finished lanes dropped. It shares no code with
the kernel, and leaves out limits, unreported claims and the split by period. For a
boosted layer it calls XGBoost's quickest predict at each step.
"""

import numpy as np

from runoff.data_contracts.grid import Grid
from runoff.data_contracts.ledger import Snapshot
from runoff.models.development.hierarchical.boosted import feature_matrix
from runoff.models.development.hierarchical.closing import CLOSING_SPEED
from runoff.models.development.hierarchical.drift import DRIFT
from runoff.models.development.hierarchical.kernel.program import shared_binnings
from runoff.models.development.hierarchical.layers import LayerFit, PhaseFit
from runoff.models.development.hierarchical.samples import conditions
from runoff.models.development.run_off import in_todays_prices
from runoff.models.features.panel import HISTORY, build_panel, static_features
from runoff.models.forecast import Future
from runoff.models.learners.glm import inverse_link
from runoff.models.model import FittedModel

LANES_A_BLOCK = 50_000
Lanes = dict[str, np.ndarray]


class PlainSimulator:
    """Reserves of a snapshot's reported claims."""

    def __init__(self, model: FittedModel, snapshot: Snapshot, paths: int, seed: int) -> None:
        recipe, self.paths, self.rng = model.recipe, paths, np.random.default_rng(seed)
        grid = Grid.parse(recipe.grid)
        self.layers: list[LayerFit] = [model.components[each.name] for each in recipe.layers]
        self.last = recipe.max_development or np.inf
        self.window = max(layer.longest_closed for layer in self.layers)
        self.binnings = shared_binnings(self.layers)
        snapshot = in_todays_prices(model.components, snapshot)
        weight = Future.of(snapshot, grid, int(60 / grid.years), None).weight
        periods = np.arange(len(weight)) + 1
        years, self.weight = (periods - 0.5) * grid.years, np.tile(weight[:, None], paths)
        if prices := model.components.get("prices"):
            self.weight *= prices.effect.deviations(years, paths, self.rng)
        if closing := model.components.get(CLOSING_SPEED):
            self.speed = closing.over(grid, snapshot.as_of, periods)[:, None]
            self.speed = self.speed + closing.deviations(years, paths, self.rng)
        drift = model.components.get(DRIFT)
        self.drift = drift.by_development if drift else np.ones((1, 1))
        state = build_panel(snapshot, grid).state
        self.state = state.filter(state["time_closed"] <= self.window)
        static = static_features(snapshot.claims, snapshot.covariates, grid, snapshot.as_of)
        self.static = {
            name: binning.levels(static[name])[self.state["claim"].to_numpy()]
            for name, binning in self.binnings.items()
            if name in static
        }
        fits = [fit for layer in self.layers for fit in layer.phases]
        self.coefficients = {id(fit): fit.glm.draws(paths, self.rng) for fit in fits if fit.glm}
        ages = np.arange(self.state["development"].max() + len(periods))
        self.tails = {
            id(fit): fit.tail.effects(
                ages, self.rng.standard_normal(paths), is_mean=layer.layer.link == "log"
            )
            for layer in self.layers
            for fit in layer.phases
            if fit.tail
        }
        self.refits = {
            id(fit): [(each.start, each.booster.load()) for each in own.refits or [own.fit]]
            for fit in fits
            if (own := fit.boosted)
        }
        self.member = {
            key: self.rng.permutation(paths) % len(refits) for key, refits in self.refits.items()
        }

    def run(self) -> tuple[np.ndarray, np.ndarray]:
        """The total on each path, and the mean, deviation and quantiles of each claim."""
        totals, statistics = np.zeros(self.paths), []
        step = max(1, LANES_A_BLOCK // self.paths)
        for first in range(0, self.state.height, step):
            reserves = self._block(np.arange(first, min(first + step, self.state.height)))
            totals += reserves.sum(axis=0)
            quantiles = np.quantile(reserves, [0.05, 0.5, 0.95], axis=1)
            statistics.append(np.vstack([reserves.mean(axis=1), reserves.std(axis=1), quantiles]))
        return totals, np.hstack(statistics).T

    def _block(self, claims: np.ndarray) -> np.ndarray:
        row = np.repeat(claims, self.paths)
        lanes = {name: self.state[name].to_numpy()[row] for name in (*HISTORY, "development")}
        lanes |= {"row": row, "lane": np.arange(len(row))}
        lanes["start"] = np.minimum(lanes["development"], len(self.drift) - 1)
        reserves = np.zeros(len(row))
        for period, weight in enumerate(self.weight):
            alive = (lanes["time_closed"] <= self.window) & (lanes["development"] <= self.last)
            lanes = {name: values[alive] for name, values in lanes.items()}
            if not alive.any():
                break
            drawn = self._period(lanes, period)
            amount = drawn["size"] - drawn.get("recovery_size", 0)
            drift = self.drift[lanes["start"], min(period, self.drift.shape[1] - 1)]
            reserves[lanes["lane"]] += amount * drift * weight[lanes["lane"] % self.paths]
            active = (lanes["time_closed"] == 0) | (drawn.get("reopening", 0) > 0)
            lanes |= {
                "cumulative_paid": lanes["cumulative_paid"] + amount,
                "previous_paid": amount,
                "payment_count": lanes["payment_count"] + drawn["payment"],
                "time_since_payment": np.where(drawn["payment"], 0, lanes["time_since_payment"])
                + 1,
                "time_closed": np.where(active, drawn["settlement"], lanes["time_closed"] + 1),
                "development": lanes["development"] + 1,
            }
        return reserves.reshape(len(claims), self.paths)

    def _period(self, lanes: Lanes, period: int) -> Lanes:
        levels = {name: level[lanes["row"]] for name, level in self.static.items()}
        levels |= {n: b.levels(lanes[n]) for n, b in self.binnings.items() if n in HISTORY}
        is_closed, drawn = lanes["time_closed"] > 0, {}
        for layer in self.layers:
            name, outcome = layer.layer.name, np.zeros(len(is_closed))
            for fit in layer.phases:
                if fit.phase == "new":
                    continue
                applies = is_closed == (fit.phase == "closed")
                for event, value in conditions(layer.layer, list(drawn), fit.phase).items():
                    applies &= (drawn[event] > 0) == value
                for case in fit.cases:
                    own = applies
                    if case.settled is not None:
                        own = applies & ((drawn["settlement"] > 0) == case.settled)
                    rows = np.flatnonzero(own)
                    if case.certain:
                        outcome[rows] = 1
                    elif layer.layer.link == "log":
                        noise = self.rng.gamma(1 / case.dispersion, case.dispersion, len(rows))
                        outcome[rows] = self._mean(layer, fit, lanes, levels, rows, period) * noise
                    else:
                        chance = self._mean(layer, fit, lanes, levels, rows, period)
                        outcome[rows] = self.rng.random(len(rows)) < chance
            drawn[name] = outcome
            if name in self.binnings:
                levels[name] = self.binnings[name].levels(outcome)
        return drawn

    def _mean(
        self,
        layer: LayerFit,
        fit: PhaseFit,
        lanes: Lanes,
        levels: Lanes,
        rows: np.ndarray,
        period: int,
    ) -> np.ndarray:
        age = fit.development.levels(lanes["development"][rows])
        own = {name: levels[name][rows] for name in fit.binnings if name != "development"}
        own["development"], path = age, lanes["lane"][rows] % self.paths
        if fit.glm:
            columns = fit.glm.columns(own, len(rows))
            predictor = self.coefficients[id(fit)][path[:, None], columns].sum(axis=1)
        else:
            features, predictor = (
                feature_matrix(fit.binnings, own).astype(np.float32),
                np.zeros(len(rows)),
            )
            member = self.member[id(fit)][path]
            for number, (start, booster) in enumerate(self.refits[id(fit)]):
                if len(its := np.flatnonzero(member == number)):
                    margin = booster.inplace_predict(features[its], predict_type="margin")
                    predictor[its] = start[age[its]] + margin
        if fit.tail:
            predictor += self.tails[id(fit)][lanes["development"][rows], path]
        if fit.pace:
            predictor += fit.pace.elasticity * (self.speed[period, path] - fit.pace.usual[age])
        return inverse_link(layer.layer.link, predictor) * fit.balance_over_draws[age]
