"""Inference: priors, summaries, ABC-SMC and the particle filter."""
