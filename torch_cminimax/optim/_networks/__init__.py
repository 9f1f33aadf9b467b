"""Methods for neural networks."""
