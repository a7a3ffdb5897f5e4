"""The former path of `simulation.patients`."""

from surveillance_platform.simulation.patients import DESIGNS, records_toml, write_records_study  # noqa: F401
