"""How later rows differ from those that a model has seen, beyond what chance explains."""
