"""The positive definite matrices in which steps are measured and projected."""
