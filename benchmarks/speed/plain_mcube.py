"""The multi-state simulation in plain NumPy: all lanes at once, one period at a time.

It is the yardstick of the kernel's speed, and a check of its result. It develops open claims
without parameter uncertainty, reopenings, limits or cash flows, so it has less to do.
"""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import polars as pl
from scipy import special

from runoff.models.arrays import FloatArray, IntArray
from runoff.models.development.mcube.features.covariates import levels_of
from runoff.models.development.mcube.kernel.program import Models
from runoff.models.development.mcube.kernel.tables import DYNAMIC, FLIPS, PAYS
from runoff.models.development.mcube.spliced import Body
from runoff.models.development.mcube.states import CLOSED, PaymentModel, StateModel

Lanes = dict[str, np.ndarray]


def simulate(models: Models, rows: pl.DataFrame, paths: int, seed: int) -> FloatArray:
    """The reserves of these open claims: claims by paths."""
    rng, reserve = np.random.default_rng(seed), np.zeros(rows.height * paths)
    lanes = {name: np.repeat(rows[name].cast(float).to_numpy(), paths) for name in DYNAMIC}
    lanes |= {"lane": np.arange(len(reserve)), "claim": np.arange(len(reserve)) // paths}
    exposure = np.repeat(1 + rows["begins"].to_numpy(), paths)
    static = {
        id(each): levels_of(rows, each.regression.binnings)
        for each in (*models.time, *models.payment)
    }
    while count := len(lanes["lane"]):
        transition, paid = np.zeros(count, np.int64), np.zeros(count)
        for model, own, chances in _by_state(models.time, static, lanes, np.arange(count)):
            stays = chances[:, 0] ** exposure[own]
            chances *= ((1 - stays) / (1 - chances[:, 0]))[:, None]
            chances[:, 0] = stays
            transition[own] = np.array(model.regression.classes)[_pick(chances, rng)]
        lanes["terminal"], pays = transition >= FLIPS, transition & PAYS > 0
        for model, own, chances in _by_state(models.payment, static, lanes, np.flatnonzero(pays)):
            paid[own] = _amounts(model, _pick(chances, rng), rng)
        reserve[lanes["lane"]] += paid
        _advance(lanes, pays, paid)
        lanes = {name: values[transition < FLIPS] for name, values in lanes.items()}
        exposure = np.ones(count)
    return reserve.reshape(rows.height, paths)


def _by_state(
    states: Sequence[StateModel], static: dict[int, Lanes], lanes: Lanes, among: IntArray
) -> Iterator[tuple[StateModel, IntArray, FloatArray]]:
    """Each model, with its lanes and their probabilities."""
    states = [each for each in states if each.name != CLOSED]
    number = np.minimum(lanes["state"][among], len(states) - 1)
    for state, model in enumerate(states):
        own, regression = among[number == state], model.regression
        levels = {
            name: np.searchsorted(binning.edges, lanes[name][own])
            if name in DYNAMIC
            else static[id(model)][name][lanes["claim"][own]]
            for name, binning in regression.binnings.items()
        }
        yield model, own, special.softmax(regression.margins(levels, len(own)), axis=1)


def _pick(chances: FloatArray, rng: np.random.Generator) -> IntArray:
    return (chances.cumsum(axis=1)[:, :-1] < rng.random((len(chances), 1))).sum(axis=1)


def _amounts(model: PaymentModel, bins: IntArray, rng: np.random.Generator) -> FloatArray:
    spliced = model.spliced
    body = np.clip(bins - (spliced.lower is not None), 0, len(spliced.bodies) - 1)
    slices = _slices(spliced.bodies)
    paid = slices[body, rng.integers(slices.shape[1], size=len(bins))]
    last = len(model.regression.classes) - 1
    for sign, own, tail in ((-1, bins == 0, spliced.lower), (1, bins == last, spliced.upper)):
        if tail and own.any():
            excess = tail.scale * special.boxcox(1 / (1 - rng.random(own.sum())), tail.shape)
            paid[own] = sign * (tail.threshold + excess)
    return paid


@cache
def _slices(bodies: tuple[Body, ...]) -> FloatArray:
    return np.array([each.slices() for each in bodies])


def _advance(lanes: Lanes, pays: np.ndarray, paid: FloatArray) -> None:
    before, lanes["cumulative_paid"] = lanes["cumulative_paid"], lanes["cumulative_paid"] + paid
    jump = np.divide(paid * lanes["state"], before, out=np.zeros(len(paid)), where=before > 0)
    on_payment = {
        "last_payment": paid,
        "largest_jump": np.maximum(lanes["largest_jump"], jump),
        "last_wait": lanes["time_since_payment"],
        "state": lanes["state"] + 1,
        "time_in_state": 0,
        "time_since_payment": 0,
    }
    for name, value in on_payment.items():
        lanes[name] = np.where(pays, value, lanes[name])
    for clock in ("time_in_state", "development", "time_since_payment"):
        lanes[clock] = lanes[clock] + 1
