"""The law averaged over random names."""
