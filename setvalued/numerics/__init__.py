"""What the compiled kernels share: the compiler, outward rounding, and small linear algebra."""
