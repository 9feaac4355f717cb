"""Learned summaries: the network, its training and its kernels."""
