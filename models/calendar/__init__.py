"""Calendar effects that all models share: prices, and the speed of closing or reporting."""
