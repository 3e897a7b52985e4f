-- For each row of the panel, the outcome of a user's layer in that period and in earlier ones.
-- What happened before a claim was reported counts in its first period.
WITH firsts AS (
    SELECT claim, min(calendar_period - development + 1) AS first_period FROM panel GROUP BY claim
),

periods AS (
    -- Decimals add up to the same sum in any order.
    SELECT claim, greatest(period, first_period) AS period, sum(value::DECIMAL(38, 9)) AS total
    FROM occurrences JOIN firsts USING (claim)
    GROUP BY ALL
),

outcomes AS (
    SELECT claim, period, CASE WHEN $is_event THEN 1 ELSE total END AS outcome
    FROM periods
    WHERE total > 0
),

running AS (
    SELECT *, sum(outcome) OVER (PARTITION BY claim ORDER BY period) AS cumulative FROM outcomes
)

SELECT
    coalesce(present.outcome, 0)::DOUBLE AS outcome,
    CASE WHEN latest.period = calendar_period - 1 THEN latest.outcome ELSE 0 END::DOUBLE AS previous,
    coalesce(latest.cumulative, 0)::DOUBLE AS cumulative
FROM panel
LEFT JOIN outcomes AS present ON present.claim = panel.claim AND present.period = calendar_period
ASOF LEFT JOIN running AS latest ON latest.claim = panel.claim AND latest.period < calendar_period
ORDER BY position
