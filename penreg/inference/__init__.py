"""Standard errors: the sandwich family, and the bootstrap."""
