"""Lanczos, bounds on eigenvalues, and their elementary symmetric polynomials."""
