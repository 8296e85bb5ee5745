"""The likelihood or the robust scores, row by row."""
