"""Machine code from explicit vector arithmetic, through LLVM."""
