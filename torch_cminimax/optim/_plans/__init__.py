"""Stages written as moves, so that many can run in one native call."""
