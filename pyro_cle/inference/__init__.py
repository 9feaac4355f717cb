"""From a prior and data to weighted particles: what both routes share."""
