"""Pure premiums: frequency times severity, from the ground up or for a layer."""
