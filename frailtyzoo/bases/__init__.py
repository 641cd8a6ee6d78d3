"""Bases: built once from data, evaluated anywhere. Private."""
