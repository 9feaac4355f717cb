"""Every check of a fit, for every route."""
