"""Bases of splines and of steps. Private."""
