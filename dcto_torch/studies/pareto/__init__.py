"""What does more of one output cost in the others?"""
