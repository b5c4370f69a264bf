"""Models that are closed-form between their breakpoints: the survivors are carried from one breakpoint to the next."""
