"""Every option, declared once. The flags, the TOML keys and the Python arguments derive from it."""
