"""One module for each command. `setvalued.cli` lists them."""
