"""Step 2: the rounds, which remove the noise with a few spectra and let neighbours support each other."""
