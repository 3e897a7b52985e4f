"""The tasks and outputs of back-tests and studies."""
