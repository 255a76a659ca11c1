"""The default network as compiled kernels, for the CPU. PyTorch's is the reference."""
