-- The case reserve at the start and the end of each period of a claim, in today's prices.
-- A balance is restated from the day it was set: one that is merely repeated has not moved.
WITH set_balances AS (
    SELECT claim, period, position, greatest(case_reserve, 0) * restatement AS reserve
    FROM balances
    QUALIFY case_reserve IS DISTINCT FROM lag(case_reserve) OVER (
        PARTITION BY claim ORDER BY position
    )
),

closing AS (
    SELECT claim, period, arg_max(reserve, position) AS reserve
    FROM set_balances
    GROUP BY claim, period
)

SELECT
    periods.position,
    coalesce(earlier.reserve, 0) AS held_before,
    coalesce(later.reserve, 0) AS held_after
FROM periods
ASOF LEFT JOIN closing AS earlier
    ON earlier.claim = periods.claim AND earlier.period < periods.calendar_period
ASOF LEFT JOIN closing AS later
    ON later.claim = periods.claim AND later.period <= periods.calendar_period
ORDER BY periods.position
