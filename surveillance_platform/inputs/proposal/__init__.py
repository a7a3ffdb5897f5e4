"""A `study.toml` for a new study."""
