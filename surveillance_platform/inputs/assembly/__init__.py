"""Combines the parsed files of a study into one set of likelihoods, names and roles."""
