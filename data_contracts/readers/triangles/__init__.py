"""Triangle files: from a table, wide or long, to the running totals of each triangle in it."""
