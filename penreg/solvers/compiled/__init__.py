"""The compiled path driver."""
