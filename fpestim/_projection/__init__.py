"""Weighted residuals: Newton's method on the coefficients (Judd, 1998, chapter 11)."""
