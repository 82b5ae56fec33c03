"""Which settings should be built?"""
