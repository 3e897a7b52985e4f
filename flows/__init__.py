"""Prefect flows: the recipes that chain the tasks."""
