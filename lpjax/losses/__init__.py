"""The law of a loss, with the radius integrated out along each ray."""

__all__: list[str] = []
