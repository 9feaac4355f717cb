"""Writing files so that none is ever half written. It knows nothing of their content."""
