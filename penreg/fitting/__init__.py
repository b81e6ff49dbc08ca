"""From arrays and options to the chosen fit."""
