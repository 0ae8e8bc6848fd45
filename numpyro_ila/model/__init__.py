"""A NumPyro model as a flat target: its sites, checks, starts and coordinates."""
