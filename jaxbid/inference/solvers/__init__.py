"""Ways to minimise a sum of quadratics."""
