"""Choose each household's coupon, at fixed prices or in equilibrium with rivals and the retailer."""
