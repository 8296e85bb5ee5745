"""The fitted model, and its covariance, predictions, intervals, tests and summary."""
