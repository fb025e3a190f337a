from mhe.arrivals.ukf_matched import MatchedArrival as MatchedArrival
