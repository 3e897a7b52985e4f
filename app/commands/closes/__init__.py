"""The commands of the monthly close and of model review."""
