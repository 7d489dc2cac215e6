"""What is believed: priors, hyperpriors, noise and PSFs, and the quadratics that they send."""
