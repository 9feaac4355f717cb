"""Separate fits of one model to many data sets."""
