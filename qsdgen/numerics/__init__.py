"""Matrix equations and optimisers that know nothing of control loops."""
