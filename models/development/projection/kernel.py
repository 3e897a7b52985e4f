"""The kernel of `projection`: a claim steps as comparable claims once did, in proportion.

The method is ours, and follows no paper. An open claim's scale is its expected future payments.
A step, drawn from a pool of past steps, says what share of the scale is paid, what the scale
becomes, and whether the claim is then open. Steps in proportion would compound without bound, so
what a scale gains beyond the large ones on file is parked: it is paid along with the rest, but no
longer revised. That keeps the mean.
"""

from typing import NamedTuple

import numpy as np

from runoff.models.arrays import FloatArray, IntArray
from runoff.models.compiler import kernel
from runoff.models.simulation.engine import Batch, Totals
from runoff.models.simulation.streams import bits

SLOTS = 2048
PAID, NEXT_SCALE, NEXT_STATUS = range(3)
IS_OPEN, JUST_CLOSED, STAYS_CLOSED = range(3)


class Pools(NamedTuple):
    """Steps by pool and slot, and which pool serves a claim."""

    steps: FloatArray
    of_new: IntArray  # by segment, then by class of exposure in the first period
    of_open: IntArray  # by segment, development and class of scale; later ones take the last row
    of_closed: IntArray  # by periods closed; a claim closed for longer no longer moves
    scale_edges: FloatArray  # by segment
    longest: int
    largest_scale: float


class Population(NamedTuple):
    """The claims to develop. An unreported one has a `first_pool`; the others have -1."""

    scale: FloatArray
    amount: FloatArray  # the engine's units in one of scale
    first_pool: IntArray
    first_period: IntArray
    development: IntArray
    time_closed: IntArray
    headroom: FloatArray  # in the engine's units
    risk_class: IntArray
    segment: IntArray
    year: IntArray


class Factors(NamedTuple):
    """What payments are multiplied by on each path."""

    level: FloatArray  # by risk class
    price: FloatArray  # by future period


@kernel
def develop(
    pools: Pools, starts: Population, factors: Factors, batch: Batch, totals: Totals
) -> None:
    """Run each lane of the batch until its claim can no longer move."""
    periods, steps = len(factors.price), pools.steps
    for job in range(len(batch.rows)):
        row = batch.rows[job]
        paid_in, headroom = totals.paid[starts.segment[row]], starts.headroom[row]
        of_open, edges = pools.of_open[starts.segment[row]], pools.scale_edges[starts.segment[row]]
        for lane in range(batch.starts[job], batch.starts[job + 1]):
            path, key = batch.path[lane], batch.key[lane]
            amount = starts.amount[row] * factors.level[starts.risk_class[row], path]
            scale, closed, pool = starts.scale[row], starts.time_closed[row], starts.first_pool[row]
            period, development, total = starts.first_period[row], starts.development[row], 0.0
            most, parked = max(pools.largest_scale, scale), 0.0
            while (
                period < periods and development <= pools.longest and closed < len(pools.of_closed)
            ):
                if pool < 0 and closed:
                    pool = pools.of_closed[closed]
                elif pool < 0:
                    size = 0
                    for k in range(len(edges)):
                        size += scale > edges[k]
                    pool = of_open[min(development, len(of_open) - 1), size]
                step = steps[pool, bits(key, period) & np.uint64(SLOTS - 1)]
                paid, scale = scale * step[PAID], scale * step[NEXT_SCALE]
                status = step[NEXT_STATUS]
                closed = 0 if status == IS_OPEN else 1 if status == JUST_CLOSED else closed + 1
                if parked:
                    out = max(paid, 0.0)
                    share = 1.0 if closed or scale <= 0 else out / (out + scale)
                    paid, parked = paid + share * parked, (1 - share) * parked
                if closed == 0 and scale > most:
                    scale, parked = most, parked + scale - most
                if development == pools.longest and closed == 0:
                    paid += scale + parked  # Its value was learned as what is paid by then.
                if paid != 0:
                    booked = min(
                        np.rint(paid * amount * factors.price[period, path]), headroom - total
                    )
                    total += booked
                    paid_in[period, path] += np.int64(booked)
                    totals.payments[np.int64(period == periods - 1), path] += paid > 0
                if period >= periods - 2:
                    totals.open_claims[period - periods + 2, path] += closed == 0
                period, development, pool = period + 1, development + 1, -1
            if closed == 0 and development > pools.longest:
                for moment in range(max(period - periods + 2, 0), 2):
                    totals.open_claims[moment, path] += 1
            batch.reserve[lane] = total
            totals.paid_by_year[starts.segment[row], starts.year[row], path] += np.int64(total)
