"""Reviewing models in the MLflow registry."""
