"""The flat and the nested norm: its value, the direction W, and the law of the count N."""

__all__: list[str] = []
