"""A copula with margins and names, and its file."""
