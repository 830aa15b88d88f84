"""Transforms that give every row an answer, from the rows near it."""
