"""Spillover between a switchback's zones: each coin is credited with all that it can reach."""
