# Lanes: versions of services that run side by side. A request keeps its lane from hop to hop, and
# uses the default lane at a service that has no instance in it.
id: releases
defaultSpace: true
lanes:
  - { code: stable, defaultLane: true }
  - { code: beta }
rules:
  - id: testers
    laneCode: beta
    ratio: 1 # the share of the matching requests
    conditions:
      - { type: cookie, key: channel, opType: EQUAL, values: [beta] }
