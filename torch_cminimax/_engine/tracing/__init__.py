"""Turns a step and the user's loss into one graph of ATen operators, and knows when that graph is stale."""
