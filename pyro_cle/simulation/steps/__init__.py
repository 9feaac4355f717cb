"""Choosing a step, from pilot paths."""
