# A live space: the units (regions), their cells (zones), and which users each unit owns.
spec:
  id: main
  units:
    - code: east
      type: CENTER # serves what cannot be split by user
      accessMode: READ_WRITE # READ refuses writes; NONE refuses everything
      cells: [{ code: east-a }]
    - code: west
      cells: [{ code: west-a }]

  # Where a request names its user: QUERY, HEADER or COOKIE.
  variables:
    - name: user
      sources:
        - { name: query, scope: QUERY, key: user }

  # A user's slot is a hash of the name, from 0 to modulo - 1. A range leaves out its `to`.
  unitRules:
    - id: users
      variable: user
      variableSource: query
      variableFunction: BKDRHash
      variableMissingAction: CENTER # or REJECT
      modulo: 10000
      units:
        - code: east
          ranges: [{ from: 0, to: 5000 }]
        - code: west
          ranges: [{ from: 5000, to: 10000 }]
          allows: [] # users who live here whatever their slot

  # The hosts on which the user is looked for.
  domains:
    - host: shop.test
      paths:
        - { path: /, ruleId: users }
