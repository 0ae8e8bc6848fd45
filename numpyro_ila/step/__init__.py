"""The θ-step, its implicit solve, its Metropolis-adjusted form, and the step size ĥ."""
