"""The loop that runs every method, and all else that changes a run."""
