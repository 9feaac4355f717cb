"""Sequential Monte Carlo, from a reference that can be drawn from to the posterior."""
