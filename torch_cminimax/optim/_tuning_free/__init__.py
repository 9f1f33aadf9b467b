"""Methods that choose their own settings."""
