"""Matches to answers: is it new, who is behind it, and has it been seen before?"""
