"""What should be measured next?"""
