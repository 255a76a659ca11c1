"""Naming and writing results: images, tractograms, tables and sidecars."""
