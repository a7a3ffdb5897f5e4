"""Running Dagster: its instance, its webserver and daemon, and runs inside a command."""
