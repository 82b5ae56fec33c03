"""Where an emulator must be sharp, how much its error matters, and which runs would help most."""
