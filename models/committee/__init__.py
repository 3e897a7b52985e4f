"""What a reserving committee needs beyond the reserve itself."""
