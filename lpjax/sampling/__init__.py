"""Exact draws: noise, then a transform that gives the rows and what their derivative needs."""

__all__: list[str] = []
