"""Staging, compiler options, control flow, and NumPy code that calls a compiled gradient."""
