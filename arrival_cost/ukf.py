from mhe.arrivals.ukf import UKFArrival as UKFArrival
