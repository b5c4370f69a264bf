"""The regularised integral equations: the march, its control, history, tails and sensitivities."""
