"""What OHDSI's packages write, and what their companion tables mean."""
