"""The parts of estimator=additive. Start reading at `fit.py`."""
