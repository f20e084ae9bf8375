"""`tsm bench`: measures the service from outside, against its timing targets.

This file imports nothing, because the benchmark's lean processes start from this package.
"""
