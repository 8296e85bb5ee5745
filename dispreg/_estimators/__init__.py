"""The scikit-learn classes: they validate, call and store."""
