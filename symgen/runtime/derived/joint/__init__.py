"""The joint law of the two hitting times, and its copula."""
