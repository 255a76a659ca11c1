"""The HEALPix hemisphere, its Laplacian, and spherical harmonics."""
