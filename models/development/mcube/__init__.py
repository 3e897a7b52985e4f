"""`mcube`: the multi-state model of Menvouta, Van Oirbeek and Verdonck (2026)."""
