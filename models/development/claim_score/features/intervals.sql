-- A row per spell and interval of its age, with the ticks on file and the payments made in them.
-- Ages are whole ticks. A spell is on file from the age `entry` up to, but not at, the age `stop`.
-- With $upcoming, the interval that holds the first tick to come is there even if none of it is.
WITH spine AS (
    SELECT
        spell,
        entry,
        stop,
        unnest(range(entry // $length, (stop - 1 + $upcoming::INTEGER) // $length + 1)) AS step
    FROM spells
),

counts AS (
    SELECT spell, age // $length AS step, count(*) AS payments
    FROM payments
    GROUP BY ALL
)

SELECT
    spell,
    step::INTEGER AS step,
    (least(stop, (step + 1) * $length) - greatest(entry, step * $length))::INTEGER AS ticks,
    coalesce(payments, 0)::INTEGER AS payments
FROM spine
LEFT JOIN counts USING (spell, step)
