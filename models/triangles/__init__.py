"""Run-off triangles and the methods that project them."""
