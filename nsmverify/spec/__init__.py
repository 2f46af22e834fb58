"""From TOML and the modelling language to a typed spec. Trusted."""
