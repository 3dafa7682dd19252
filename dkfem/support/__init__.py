"""What every layer uses: errors, limits, text, random numbers, compiling, and MPI."""
