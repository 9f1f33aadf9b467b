"""Estimates of how steep the rows are, from which step sizes are chosen."""
