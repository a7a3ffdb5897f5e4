"""Rows of each shape to likelihoods."""
