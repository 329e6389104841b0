"""This checkout timed against another one, in one interleaved run."""
