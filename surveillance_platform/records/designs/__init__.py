"""From cleaned records to the likelihoods of each study design."""
