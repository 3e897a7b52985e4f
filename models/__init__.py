"""The mathematics, free of orchestration and tracking."""
