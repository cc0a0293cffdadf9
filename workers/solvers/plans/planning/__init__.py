"""Work out each customer's bill on each plan, and what to offer."""
