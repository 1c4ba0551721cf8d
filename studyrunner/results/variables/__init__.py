"""An analysis as the labelled variables of a dataset."""
