"""What helps to read a fit: effects by variable, influence, and the null model."""
