"""Least squares, in full and on minibatches."""
