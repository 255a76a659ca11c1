"""Tissue constraints, seeding, propagation and weights."""
