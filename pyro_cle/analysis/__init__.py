"""What is done with a fit: derived quantities, scores of forecasts, the next experiment."""
