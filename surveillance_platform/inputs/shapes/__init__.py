"""Validates the rows of each shape (counts, estimates, profiles, overlaps) and turns them into likelihoods."""
