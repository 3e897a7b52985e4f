-- Table 2 of Menvouta, Van Oirbeek and Verdonck (2026): a row per period of each stay, from its
-- period `first` to its period `last`, with what was known as the period began and what followed.
WITH periods AS (
    SELECT *, unnest(range(first, last + 1))::INTEGER AS development FROM stays
)

SELECT
    stay,
    claim,
    is_open,
    state,
    greatest(1, ceil(days_to_report / $days))::INTEGER AS reporting_delay,
    days_to_report = 0 AS fast_report,
    development,
    development - entered AS time_in_state,
    development - paid_in AS time_since_payment,
    last_payment,
    CASE WHEN state > 0 THEN cumulative_paid END AS cumulative_paid,
    largest_jump,
    last_wait,
    CASE WHEN development = left_in THEN exit_paid ELSE 0 END AS paid,
    CASE
        WHEN development = left_in THEN (exit_paid <> 0)::TINYINT + 2 * exit_flips::TINYINT ELSE 0
    END AS transition
FROM periods
