"""Sampling a density of many groups that are independent given what they share."""
