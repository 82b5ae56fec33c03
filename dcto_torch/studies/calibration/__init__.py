"""What are the unknown constants, and how wrong is the simulator?"""
