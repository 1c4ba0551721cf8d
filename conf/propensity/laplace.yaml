# The mixed logit as lme4::glmer fits it by default, and as the paper did.
defaults:
  - mixed_logit
  - _self_

quadrature_points: 1
