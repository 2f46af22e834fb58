"""Many checks at once, in local processes or on a cluster. Signing stays in the calling process."""
