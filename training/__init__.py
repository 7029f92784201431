"""The simulator and the trainer of the learned stencil. The package never imports them."""
