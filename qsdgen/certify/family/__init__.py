"""Finds a witness for the kernel's proof of a family. Nothing here is trusted."""
