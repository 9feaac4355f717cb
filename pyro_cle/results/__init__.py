"""What a fit leaves: arviz groups, files, the summary table and plots."""
