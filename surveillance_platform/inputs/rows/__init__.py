"""Turns raw tables into typed rows: selects the rows that a study keeps, and interprets their cells."""
