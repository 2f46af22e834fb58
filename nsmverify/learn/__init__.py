"""Finding certificates. Nothing here is trusted: the checker decides."""
