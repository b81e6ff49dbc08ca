"""Frames of every library, and what their columns hold."""
