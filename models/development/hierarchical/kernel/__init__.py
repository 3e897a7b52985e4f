"""The compiled simulation of hierarchical layers, and its tables."""
