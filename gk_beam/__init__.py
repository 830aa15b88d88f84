"""Gaussian density statistics in one pass and bounded memory. The names here are the whole public interface."""
