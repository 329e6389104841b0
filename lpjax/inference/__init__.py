"""Estimation with copulas."""
