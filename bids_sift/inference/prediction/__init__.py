"""Predicting sex and other labels, and holding the given labels against the prediction."""
