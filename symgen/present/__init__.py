"""Shows a derivation: one list of steps, set as plain text, LaTeX or HTML."""
