"""The compiled simulation of `mcube`, and its tables."""
