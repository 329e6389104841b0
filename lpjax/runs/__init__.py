"""Long runs of rows: chunks, parts and processes."""
