-- A row per claim and period: what was known as the period began, and what then happened.
-- Period 1 lies in the future, so its row is the state that a simulation starts from.
-- Amounts are whole numbers of a small unit, so their sums do not depend on the order of rows.
WITH amounts AS (
    SELECT
        claim,
        period,
        sum(amount)::BIGINT AS booked,
        sum(CASE WHEN is_opening_balance THEN 0 ELSE amount END)::BIGINT AS paid,
        count(CASE WHEN amount > 0 AND NOT is_opening_balance THEN 1 END) AS payments
    FROM transactions JOIN calendar USING (date)
    GROUP BY claim, period
),

statuses AS (
    SELECT claim, period, arg_max(is_open, position) AS ends_open
    FROM status_changes JOIN calendar USING (date)
    GROUP BY claim, period
),

spine AS (
    SELECT
        claim,
        reported.period AS first_period,
        coalesce(opened.period + 1, reported.period) AS first_observed,
        unnest(range(
            reported.period,
            1 + CASE WHEN $follow_closed OR close_date IS NULL THEN 1 ELSE closed.period END
        ))::INTEGER AS period
    FROM claims
    JOIN calendar AS reported ON reported.date = report_date
    LEFT JOIN calendar AS closed ON closed.date = close_date
    LEFT JOIN calendar AS opened ON opened.date = observed_from
),

events AS (
    SELECT
        spine.*,
        coalesce(booked, 0) AS booked,
        coalesce(paid, 0) AS paid,
        payments,
        ends_open
    FROM spine
    LEFT JOIN amounts USING (claim, period)
    LEFT JOIN statuses USING (claim, period)
),

history AS (
    SELECT
        *,
        coalesce(last_value(ends_open IGNORE NULLS) OVER earlier, true) AS was_open,
        coalesce(sum(booked) OVER earlier, 0)::BIGINT AS cumulative_paid,
        coalesce(last_value(paid) OVER earlier, 0) AS previous_paid,
        count(CASE WHEN paid > 0 THEN 1 END) OVER earlier AS payment_count,
        last_value(CASE WHEN paid > 0 THEN period END IGNORE NULLS) OVER earlier AS last_payment,
        last_value(
            CASE WHEN paid <> 0 OR ends_open IS NOT NULL THEN period END IGNORE NULLS
        ) OVER earlier AS last_movement
    FROM events
    WINDOW earlier AS (
        PARTITION BY claim ORDER BY period ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
    )
)

SELECT
    claim,
    period AS calendar_period,
    period - first_period + 1 AS development,
    period >= first_observed AS is_observed,
    cumulative_paid * $unit AS cumulative_paid,
    previous_paid * $unit AS previous_paid,
    payment_count::INTEGER AS payment_count,
    period - coalesce(last_payment, first_period) AS time_since_payment,
    CASE WHEN was_open THEN 0 ELSE period - last_movement END AS time_closed,
    NOT was_open AND (paid <> 0 OR coalesce(ends_open, false)) AS reopening,
    NOT coalesce(ends_open, was_open) AS settlement,
    paid > 0 AS payment,
    CASE WHEN paid > 0 THEN payments ELSE 0 END::INTEGER AS payments,
    greatest(paid, 0) * $unit AS size,
    paid < 0 AS recovery,
    greatest(-paid, 0) * $unit AS recovery_size
FROM history
