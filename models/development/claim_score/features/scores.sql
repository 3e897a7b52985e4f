-- The claim score as each interval begins, and the tallies that it is made of.
-- Yanez, Boucher and Pigeon (2022), equations 1 to 3. Exposure is counted in intervals.
-- Ticks and decimals are summed, not floats, so the order of the rows has no effect.
WITH tallies AS (
    SELECT
        *,
        coalesce(sum(ticks) OVER earlier, 0) / $length AS exposure,
        coalesce(sum(payments) OVER earlier, 0)::DOUBLE AS paid,
        coalesce(sum(CASE WHEN payments = 0 THEN ticks END) OVER earlier, 0) / $length AS idle,
        coalesce(
            sum((payments * $length / greatest(ticks, 1))::DECIMAL(18, 9)) OVER earlier, 0
        )::DOUBLE AS frequency
    FROM intervals
    WINDOW earlier AS (
        PARTITION BY spell ORDER BY step ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
    )
),

walks AS (
    SELECT *, $jump * frequency - idle AS walk FROM tallies
)

SELECT
    * EXCLUDE (walk),
    CASE
        WHEN exposure = 0 THEN 0
        WHEN $score = 'M1' THEN least($jump * paid / exposure - idle, $cap)
        WHEN $score = 'M2' THEN least(walk, $cap)
        -- A walk that is capped at every step has lost all that its peak was above the cap.
        ELSE walk - greatest(max(walk) OVER (PARTITION BY spell ORDER BY step) - $cap, 0)
    END AS score
FROM walks
