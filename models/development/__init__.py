"""Development models: how a claim, reported or new, runs off."""
