"""The count model `thinned-poisson`."""
