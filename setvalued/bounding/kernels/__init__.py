"""What the compiled methods share: how they are compiled, small linear algebra, and the packing of links."""
