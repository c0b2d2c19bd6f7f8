# The demo starts each of these on a free port, and runs on a copy of this folder with those ports.
instances:
  - { service: storefront, address: "127.0.0.1:9101", unit: east, cell: east-a }
  - { service: storefront, address: "127.0.0.1:9102", unit: east, cell: east-b }
  - { service: storefront, address: "127.0.0.1:9103", unit: west, cell: west-a }
  - { service: storefront, address: "127.0.0.1:9104", unit: west, cell: west-b }
  - { service: orders, address: "127.0.0.1:9201", unit: east, cell: east-a }
  - { service: orders, address: "127.0.0.1:9202", unit: east, cell: east-b }
  - { service: orders, address: "127.0.0.1:9203", unit: west, cell: west-a }
  - { service: orders, address: "127.0.0.1:9204", unit: west, cell: west-b }
  - { service: orders, address: "127.0.0.1:9205", unit: east, cell: east-a, lane: beta }
