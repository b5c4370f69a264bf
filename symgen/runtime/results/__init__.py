"""What solvers find, and what users see of it."""
