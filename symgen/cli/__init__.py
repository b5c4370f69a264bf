"""The `symgen` command. Private."""
