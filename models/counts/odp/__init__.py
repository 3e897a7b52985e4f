"""The count model `odp`."""
