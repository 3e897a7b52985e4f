"""`claim-score`: the dynamic claim scores of Yanez, Boucher and Pigeon (2022)."""
