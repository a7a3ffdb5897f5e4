"""Posteriors to decisions."""
