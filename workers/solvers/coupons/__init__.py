"""Latent-class logit demand, coupon campaigns, and the pricing game behind the value of targeting."""
