"""Descent, the Laplace approximation, and the modes. All in NumPy."""
