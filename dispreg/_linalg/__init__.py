"""This package has design matrices, the products that fitting needs, and linear solvers."""
