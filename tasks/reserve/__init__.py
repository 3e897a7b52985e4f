"""The outputs of a valuation."""
