"""What the algebra's functions in a module need: their checks, and integrals with no closed form."""
