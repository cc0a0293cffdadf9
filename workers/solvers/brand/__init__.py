"""Brand equity: demand estimation, and the advertising and promotion game of Sriram and Kalwani."""
