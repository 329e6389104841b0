"""Scripts behind the figures and the measurements in the docs. Run them from the repository."""
