"""Learn demand, brand equity and the effects of spend from a store panel."""
