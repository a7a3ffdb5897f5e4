"""False alarms, power and time to signal, measured on a study's own negative controls."""
