"""Validates the rows of each shape, such as counts or profiles, and turns them into likelihoods."""
