class Forecast:
    trusted_until=1e300
def forecast(*a): return Forecast()
