"""What runs the formulas: vector lanes, the wavefront, threads, compiling and its cache."""
