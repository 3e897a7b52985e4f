"""From tables of any layout to the ledger's claims, transactions and policies."""
