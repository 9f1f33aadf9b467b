"""The method that uses curvature."""
