"""The chain's state, the transition that makes one draw, and statistics for the diagnosis."""
