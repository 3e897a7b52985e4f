"""`standard`: paid, incurred and premium weighed together, with a tail and a calibrated range."""
