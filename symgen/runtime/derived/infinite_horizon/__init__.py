"""t_max = inf: how far to go, and the moments that the tail decides."""
