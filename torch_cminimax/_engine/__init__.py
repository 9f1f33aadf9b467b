"""Engines: each repeats a method's inner step, which is written once in torch operations."""
