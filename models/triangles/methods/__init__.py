"""The methods that project one triangle."""
