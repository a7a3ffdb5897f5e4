-- What each day holds, from which `looks.py` tells how far the data reaches.

FROM (
    SELECT 'dose' AS what, date, count(*) AS n FROM all_dose_rows GROUP BY date
    UNION ALL
    SELECT 'event', date, count(*) FROM all_event_rows GROUP BY date
    UNION ALL
    SELECT 'recorded', recorded_date, count(*) FROM all_event_rows GROUP BY recorded_date
    UNION ALL
    SELECT 'spell start', start_date, count(*) FROM spell_rows WHERE start_date <= end_date GROUP BY start_date
    UNION ALL
    SELECT 'spell end', end_date, count(*) FROM spell_rows WHERE start_date <= end_date GROUP BY end_date
)
-- Strays, such as a mistyped year, show nothing of that. An end after today says that a spell is open.
WHERE (date <= $last_sound_day OR date > $today) AND (what <> 'dose' OR date >= $first_dose);
