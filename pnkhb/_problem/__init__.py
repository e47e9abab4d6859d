"""The problem as the user gave it: options, box, functions and their derivatives."""
