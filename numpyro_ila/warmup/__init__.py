"""The mode, the first state, and adaptation."""
