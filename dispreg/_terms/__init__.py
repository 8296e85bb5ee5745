"""This package has the built-in terms, and encodes a part's terms as a design matrix."""
