"""Each array step beside the loop that Numba compiles in its place."""
