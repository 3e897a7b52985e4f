"""Regression learners that the models share."""
