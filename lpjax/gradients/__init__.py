"""The derivatives of draws: pathwise and weak ones, and the guards that give NaN."""

__all__: list[str] = []
