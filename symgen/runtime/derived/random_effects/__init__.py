"""The law averaged over random effects."""
