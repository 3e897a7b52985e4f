"""`auto`: models weighted by their own back-tests, with systemic and model risk."""
