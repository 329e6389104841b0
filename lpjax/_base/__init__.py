"""Frozen pytrees, ranges and checks, on which everything else stands."""
