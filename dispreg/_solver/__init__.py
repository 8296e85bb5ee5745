"""The solver fits a model at given penalties, and knows no particular family or penalty."""
