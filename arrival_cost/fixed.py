from mhe.arrivals.fixed import FixedArrival as FixedArrival
