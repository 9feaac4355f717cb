"""The likelihood of cells that each have values of their own, integrated over those values."""
