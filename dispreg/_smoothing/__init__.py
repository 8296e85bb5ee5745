"""The choice of the splines' smoothing."""
