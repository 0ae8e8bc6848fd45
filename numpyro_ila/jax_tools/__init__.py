"""Staging, compiler options, control flow and factorisations."""
