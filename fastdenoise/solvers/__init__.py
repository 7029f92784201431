"""The Python drivers that run the kernels on one image."""
