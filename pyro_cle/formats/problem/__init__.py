"""Problem files: TOML that names a model, its data and its priors."""
