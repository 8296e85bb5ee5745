"""Design matrices, the products that fitting needs of them, and linear systems."""
