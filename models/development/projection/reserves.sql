-- The case reserve that each row of a panel held as its period began.
WITH held AS (
    SELECT claim, period, arg_max(case_reserve, position) AS case_reserve
    FROM reserves
    GROUP BY claim, period
)

SELECT panel.position, greatest(coalesce(case_reserve, 0), 0) AS case_reserve
FROM panel ASOF LEFT JOIN held ON panel.claim = held.claim AND panel.calendar_period > held.period
