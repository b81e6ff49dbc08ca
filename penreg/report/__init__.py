"""Summaries, tables, plots and the wording of warnings."""
