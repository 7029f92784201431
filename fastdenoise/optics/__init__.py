"""Turns what the caller knows of a blur into a point spread function on the image's grid."""
