"""Likelihoods to posteriors: the two stages of the model, and the tables of their draws."""
