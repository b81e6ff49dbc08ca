"""Saved files: their keys, the archive and migrations."""
