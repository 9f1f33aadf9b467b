"""Trees and hidden units, which are grown anew as the rows grow."""
