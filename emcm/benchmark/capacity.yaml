# The heaviest load that one access point is meant to carry: ten billing channels in two tiers, and a load
# profile of ten channels.
format: 1
extends: generic
tables:
  # With the two demands, their cumulative values and a coincident, these make ten.
  ST21: {fields: {NBR_SUMMATIONS: 5, NBR_TIERS: 2}}
  ST22: {fields: {SUMMATION_SELECT: [0, 1, 2, 3, 7]}}
  ST61: {fields: {NBR_CHNS_SET1: 10}}
  ST62:
    fields:
      LP_SEL_SET1:
        - {LP_SOURCE_SELECT: 0}
        - {LP_SOURCE_SELECT: 1}
        - {LP_SOURCE_SELECT: 2}
        - {LP_SOURCE_SELECT: 3}
        - {LP_SOURCE_SELECT: 4}
        - {LP_SOURCE_SELECT: 6}
        - {LP_SOURCE_SELECT: 8}
        - {LP_SOURCE_SELECT: 9}
        - {LP_SOURCE_SELECT: 10}
        - {LP_SOURCE_SELECT: 11}
