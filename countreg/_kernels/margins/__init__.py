"""How one count is distributed."""
