"""The ledger, its snapshot, file readers, contracts, settings and errors."""
