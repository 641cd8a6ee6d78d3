"""Plots, tables and the report. Private."""
