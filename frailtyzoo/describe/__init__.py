"""Curves without a model, which the checks use. Private."""
