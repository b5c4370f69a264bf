"""Models that are closed-form between their stops: the survivors are carried from one stop to the next."""
