"""From the user's X to two standardised design matrices, and back."""
