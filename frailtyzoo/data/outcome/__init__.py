"""The formula's left-hand side: who was at risk of what, and when. Private."""
