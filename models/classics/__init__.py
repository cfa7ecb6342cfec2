"""Textbook problems with published optima, in their natural units."""
