"""Reaction networks: expressions, reactions and what can be read off them."""
