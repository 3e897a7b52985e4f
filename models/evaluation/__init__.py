"""Scores of forecasts against what later happened."""
