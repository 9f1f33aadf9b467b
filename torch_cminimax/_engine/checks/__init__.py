"""What a loss must be and must not do: a mean over rows, with no effect but its value."""
