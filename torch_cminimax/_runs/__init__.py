"""Run folders: what ``cminimax fit`` writes, and how it is read again."""
