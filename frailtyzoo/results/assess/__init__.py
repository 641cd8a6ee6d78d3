"""Residuals, tests, checks, calibration and comparison. Private."""
