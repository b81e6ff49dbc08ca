"""For each kind of model: the loss of its data, what a fit records, and how that is worded."""
