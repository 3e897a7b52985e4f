"""What was known of each claim in each period, built in DuckDB."""
