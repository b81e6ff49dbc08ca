"""The language of formulas: parsing, evaluating factors, and laying terms out as columns."""
