"""Atlases on a scan: registration, parcels, matrices and regional figures."""
