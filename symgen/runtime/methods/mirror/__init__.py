"""One equation in place of two, for boundaries that mirror each other about the start."""
