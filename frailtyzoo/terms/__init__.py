"""Linear, smooth and time-varying terms, their bases, and which frailties each row has. Private."""
