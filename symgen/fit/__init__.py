"""Likelihoods and their maximisation. Private: use `symgen.Likelihood`."""
