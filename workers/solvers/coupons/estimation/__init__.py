"""Learn households' tastes from their purchases."""
