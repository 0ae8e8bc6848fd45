"""The state, one draw, the step's tuning, and the monitor."""
