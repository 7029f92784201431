"""The experiments of the three papers, through the public API. Run them with `make reproduce`."""
