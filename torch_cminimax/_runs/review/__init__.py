"""The page that ``cminimax report`` writes for a reviewer."""
