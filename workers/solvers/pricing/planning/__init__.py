"""Choose prices over time, and measure their risk."""
