"""People's decisions on signals."""
