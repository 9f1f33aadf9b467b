"""How far the parameters are from the saddle point of all rows seen. No metric counts toward ``ifo``."""
