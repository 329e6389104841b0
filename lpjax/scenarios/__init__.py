"""A copula with margins and names, and its file."""

__all__: list[str] = []
