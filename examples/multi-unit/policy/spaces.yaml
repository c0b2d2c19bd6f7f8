# Two units of two cells. A user's slot is a hash of the name; each unit owns half of the slots.
spec:
  id: shop
  units:
    - code: east
      type: CENTER
      cells: [{ code: east-a }, { code: east-b }]
    - code: west
      type: UNIT
      cells: [{ code: west-a }, { code: west-b }]
  variables:
    - name: user
      sources:
        - { name: query, scope: QUERY, key: user }
  unitRules:
    - id: users
      liveType: CROSS_REGION_LIVE
      variable: user
      variableSource: query
      variableFunction: BKDRHash
      variableMissingAction: CENTER # requests with no user go to east
      modulo: 10000
      units:
        - code: east
          ranges: [{ from: 0, to: 5000 }]
        - code: west
          ranges: [{ from: 5000, to: 10000 }]
  domains:
    - host: shop.test
      paths:
        - { path: /, ruleId: users }
