# Requests with the header `x-beta: 1` use the beta lane wherever a service has one.
id: releases
defaultSpace: true
lanes:
  - { code: stable, defaultLane: true }
  - { code: beta }
rules:
  - id: testers
    laneCode: beta
    conditions:
      - { type: header, key: x-beta, opType: EQUAL, values: ["1"] }
