"""Curvature, and one file for each preconditioner."""
