"""Reading and writing `runoff.toml`, and laying a run's options over it."""
