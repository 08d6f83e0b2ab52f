"""Random draws and special functions that know nothing of mixtures."""
