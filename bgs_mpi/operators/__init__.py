"""Matrices of rows and the caller's functions, in one form."""
