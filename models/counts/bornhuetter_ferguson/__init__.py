"""The count model `bornhuetter-ferguson`."""
