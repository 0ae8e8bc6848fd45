"""Learn before sampling: the starts, the pilot, the score and the choice. All in NumPy."""
