"""Methods whose stage costs far less than reading all rows."""
