"""What `runoff init` guesses of unfamiliar files."""
