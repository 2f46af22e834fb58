"""The statement, its digests and its signature. Trusted."""
