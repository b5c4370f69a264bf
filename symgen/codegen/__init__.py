"""From a derivation to a solver module. Private: use `Model.generate` and `Model.compile`."""
