from mhe.arrivals.smoothed import SmoothedArrival as SmoothedArrival
