"""Pictures of draws and fits."""
