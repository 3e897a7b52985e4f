"""What holds the run-offs of `claim-score` and `aalen-johansen` to the ledger's experience."""
