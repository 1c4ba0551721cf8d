# @package _global_
# The columns of the paper's data, which the ozone studies share.
data:
  source: >-
    The power plant data of Papadogeorgou, Choirat and Zigler is not ours to ship. The paper points to
    https://osf.io/7dp8c, and the R package spaci (https://github.com/Ogunsolaia/spaci) holds it as analysis_dat.
  outcome: mean4maxOzone
  treatment: SnCR
  longitude: Fac.Longitude
  latitude: Fac.Latitude
  labels:
    mean4maxOzone: ozone
    SnCR: emission controls
  covariates:
    - pctCapacity_byHI
    - Phase2
    - mean4MaxTemp
    - PctUrban
    - PctWhite
    - PctBlack
    - PctHisp
    - PctHighSchool
    - MedianHHInc
    - PctPoor
    - PctOccupied
    - PctMovedIn5
    - MedianHValue
    - logHeatInput
    - logPopPerSQM
    - mostlyGas
    - small_nunits
    - med_nunits
