"""The two stages of the model, from a period's likelihoods to the tables of its posteriors."""
