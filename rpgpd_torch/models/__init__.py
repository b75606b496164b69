"""Inputs, encoders and heads."""
