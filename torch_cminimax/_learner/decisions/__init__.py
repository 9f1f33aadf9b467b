"""A classifier's decisions on the rows held: counted cheaply, and kept to the user's rule."""
