"""Learning a prior from sharp images, by differentiating through `fit`."""
