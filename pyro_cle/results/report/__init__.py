"""One page that says what a fit found, and whether to trust it."""
