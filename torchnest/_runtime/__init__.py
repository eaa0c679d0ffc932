"""What any long computation needs: random numbers, threads, devices, memory, files and progress."""
