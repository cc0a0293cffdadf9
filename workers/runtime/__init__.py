"""How any job runs: claimed, held, split between workers and committed."""
