"""The exact route: the posterior from the likelihood itself."""
