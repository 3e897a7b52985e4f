"""The three ways to learn a claim's log-risk of being reported."""
