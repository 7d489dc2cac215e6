"""The probability of an observation under a model, by which models are ranked."""
