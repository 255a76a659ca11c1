"""Anatomy, microstructure and the scanner, simulated."""
