"""Distribution functions, densities and conditional laws, on (values, rows) arrays."""

__all__: list[str] = []
