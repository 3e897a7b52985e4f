"""The tasks and outputs of `runoff triangle`."""
