"""The built-in terms, and the encoding of a part's terms as a design matrix."""
