"""Step 1: the sensor's noise, spikes and stripes, measured without the library."""
