"""Who is asked about, the engine, and the quantities that are read from it. Private."""
