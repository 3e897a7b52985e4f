-- A row per stay of a claim in a state: how it came in, and when and how it left, if it has.
-- A tick is a day, or a whole period where periods follow the calendar.
-- Amounts are whole numbers of a small unit, so their sums do not depend on the order of rows.
WITH RECURSIVE periods AS (
    SELECT
        claim,
        greatest(1, ceil((tick - start) / $length))::INTEGER AS period,
        sum(amount)::BIGINT AS moved,
        bool_or(is_opening_balance) AS is_opening_balance,
        arg_max(is_open, position) AS ends_open
    FROM movements JOIN claims USING (claim)
    GROUP BY claim, period
),

balances AS MATERIALIZED (
    SELECT
        claim,
        period,
        is_opening_balance,
        row_number() OVER so_far AS number,
        (sum(moved) OVER so_far)::BIGINT AS booked,
        coalesce(last_value(ends_open IGNORE NULLS) OVER so_far, true) AS is_open,
        -- Whatever was carried forward, these rows bring the record up to date.
        abs(moved) > 2 * $least OR NOT is_open OR $least = 0 AS is_certain
    FROM periods
    WINDOW so_far AS (PARTITION BY claim ORDER BY period ROWS UNBOUNDED PRECEDING)
),

-- A payment is recorded once the balance is more than $least from the one last recorded.
records AS (
    SELECT
        claim,
        number,
        CASE WHEN is_certain OR abs(booked) > $least THEN booked ELSE 0 END AS recorded
    FROM balances
    WHERE is_certain OR number = 1
    UNION ALL
    SELECT
        next.claim,
        next.number,
        CASE WHEN abs(next.booked - recorded) > $least THEN next.booked ELSE recorded END
    FROM records
    JOIN (SELECT * FROM balances WHERE NOT is_certain) AS next
        ON next.claim = records.claim AND next.number = records.number + 1
),

changes AS (
    SELECT
        claim,
        period,
        is_open,
        is_opening_balance,
        recorded,
        recorded - lag(recorded, 1, 0) OVER in_order AS paid,
        is_open <> lag(is_open, 1, true) OVER in_order AS flips
    FROM balances JOIN records USING (claim, number)
    WINDOW in_order AS (PARTITION BY claim ORDER BY period)
),

entries AS (
    SELECT * FROM changes WHERE paid <> 0 OR flips
    UNION ALL
    SELECT claim, 0, true, false, 0, 0, false FROM claims
),

stays AS (
    SELECT
        claim,
        period AS entered,
        is_open,
        recorded,
        paid,
        count(nullif(paid, 0)) OVER so_far AS state,
        last_value(
            CASE WHEN paid = 0 THEN NULL WHEN is_opening_balance THEN 0 ELSE paid END IGNORE NULLS
        ) OVER so_far AS last_paid,
        max(CASE WHEN paid <> 0 THEN period END) OVER so_far AS paid_in,
        lead(period) OVER so_far AS left_in,
        lead(paid) OVER so_far AS exit_paid,
        lead(flips) OVER so_far AS exit_flips
    FROM entries
    WINDOW so_far AS (PARTITION BY claim ORDER BY period ROWS UNBOUNDED PRECEDING)
)

SELECT
    claim,
    entered,
    is_open,
    state::INTEGER AS state,
    paid_in,
    last_paid * $unit AS last_payment,
    recorded * $unit AS cumulative_paid,
    paid_in - coalesce(max(paid_in) OVER earlier_states, 0) AS last_wait,
    -- The most that any payment has been, as a multiple of the average of those before it.
    max(
        CASE WHEN paid > 0 AND recorded > paid THEN paid::DOUBLE * (state - 1) / (recorded - paid) END
    ) OVER (PARTITION BY claim ORDER BY entered ROWS UNBOUNDED PRECEDING) AS largest_jump,
    left_in,
    exit_paid * $unit AS exit_paid,
    exit_flips
FROM stays
WINDOW earlier_states AS (
    PARTITION BY claim ORDER BY state RANGE BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
)
