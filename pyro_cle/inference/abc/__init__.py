"""The route by summaries: tolerance, weights, and the algorithm of the paper."""
