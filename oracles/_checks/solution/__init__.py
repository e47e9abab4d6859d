"""Judging any solver's answer, by following Newton's method from it to the nearby minimiser."""
