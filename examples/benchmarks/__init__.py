"""Accuracy, cost and speed of ILA and its peers."""
