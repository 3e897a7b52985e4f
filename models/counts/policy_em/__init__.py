"""`policy-em`: occurrence and reporting of claims, policy by policy."""
