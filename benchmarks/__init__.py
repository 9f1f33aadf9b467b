"""Makes this a package, so that it comes before another of this name, which some libraries install."""
