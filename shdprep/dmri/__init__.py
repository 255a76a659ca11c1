"""Diffusion MRI as plain functions on arrays. Directions are in scanner (RAS) axes."""
