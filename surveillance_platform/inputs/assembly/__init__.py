"""All files together: one set of likelihoods, names and roles."""
