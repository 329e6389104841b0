"""Estimation with copulas."""

__all__: list[str] = []
