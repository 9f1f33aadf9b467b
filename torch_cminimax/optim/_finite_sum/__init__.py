"""Methods for a fixed set of rows. Each stage runs one on all the rows seen."""
