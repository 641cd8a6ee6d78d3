"""Columns as people keep them, turned into numbers, dates or labels. Private."""
