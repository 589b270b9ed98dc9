"""What is decided before the solve: bands, noise, the working set of spectra and the weights."""
