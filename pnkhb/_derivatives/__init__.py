"""Derivatives that the user did not give, from differences that never leave the box."""
