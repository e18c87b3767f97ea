"""C++ and CUDA kernels and their Python face."""
