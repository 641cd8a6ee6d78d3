"""The formula language, and the coding of its right-hand side. Private."""
