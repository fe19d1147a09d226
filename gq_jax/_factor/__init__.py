"""Factorisations of positive definite matrices: dense, sparse and of low rank."""
