"""The guided particle filter, and its tuning."""
