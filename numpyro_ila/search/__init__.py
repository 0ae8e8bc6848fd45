"""Finds the posterior's modes, and approximates it around each. All of it runs in NumPy."""
