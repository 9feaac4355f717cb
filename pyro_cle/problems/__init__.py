"""From what a reader found to a simulator, a prior and data."""
