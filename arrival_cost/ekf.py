from mhe.arrivals.ekf import EKFArrival as EKFArrival
