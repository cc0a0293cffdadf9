"""Direct effort per customer, mass spend and price (Esteban-Bravo, Vidal-Sanz and Yildirim, 2012)."""
