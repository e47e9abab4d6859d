"""Armijo searches along the projected arc."""
