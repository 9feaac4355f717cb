"""The likelihood of one parameter vector, and its hidden paths given the data."""
