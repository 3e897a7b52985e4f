"""Claim-level reserving for non-life insurers."""
