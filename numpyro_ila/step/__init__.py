"""The θ-step, its solve, its exact form, and ĥ."""
