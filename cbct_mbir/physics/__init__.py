"""What the scanner does to the signal: focal-spot blur, scintillator blur, and the noise that they leave."""
