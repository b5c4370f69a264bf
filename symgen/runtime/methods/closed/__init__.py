"""Closed forms: Brownian motion, in any disguise, between straight lines."""
