"""The state, one draw, and the monitor."""
