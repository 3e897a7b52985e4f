"""The hierarchical model of Crevecoeur, Robben and Antonio (2022)."""
