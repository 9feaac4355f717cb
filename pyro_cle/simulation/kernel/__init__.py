"""The compiled CPU driver: a traced step becomes one fused SIMD loop, by way of LLVM."""
