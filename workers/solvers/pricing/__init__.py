"""Demand learning and dynamic pricing, after Chung, Li, Yao, Kwon and Friesz."""
