"""Hazards summed over rows and integrated over time, with their derivatives. Private."""
