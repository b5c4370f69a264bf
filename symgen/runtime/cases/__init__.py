"""From a call's arguments to a case: the values, the horizon and the times at which formulas change."""
