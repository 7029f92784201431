"""Says what denoising does to a measurement: how much of a planted signal it keeps."""
