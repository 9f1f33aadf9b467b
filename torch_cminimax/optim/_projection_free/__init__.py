"""Methods that touch the sets only through ``linear_minimizer``."""
