"""The joint law of the two hitting times, and its copula (Sacerdote, Telve and Zucca). Its density is that
of the first exit, times that of the passage from there to the other boundary. Read `_two_hits.py` first.
"""
