"""The models: they check arguments, and hand the work on."""
