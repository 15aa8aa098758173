"""Embedded mean days, and reading users' time series."""
