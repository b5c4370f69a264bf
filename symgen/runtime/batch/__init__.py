"""Many trials at once, each with its own parameter values."""
