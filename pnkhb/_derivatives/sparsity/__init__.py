"""A sparse Hessian from gradients or products alone: its pattern, and then its entries."""
