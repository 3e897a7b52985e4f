"""From a ledger to triangles, and back to its segments and accident years."""
