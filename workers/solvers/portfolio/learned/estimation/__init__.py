"""Learn what each channel causes, and how sure that is."""
