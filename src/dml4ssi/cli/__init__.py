"""Flags in, one call, output out."""
