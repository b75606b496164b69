"""What earlier releases stored, in today's formats. Each migration is a function of plain stored values.

One is elsewhere. `data/earlier.py` repeats how the third release split logs, which needs the logs themselves.
"""
