"""What is said about a fit once it is made."""
