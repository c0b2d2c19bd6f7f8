# The processes that can be called. They can also come from code, DNS or etcd.
instances:
  - { service: storefront, address: "127.0.0.1:9001", unit: east, cell: east-a }
  - { service: storefront, address: "127.0.0.1:9002", unit: west, cell: west-a }
  - { service: stock, address: "127.0.0.1:9011", unit: east, cell: east-a }
  - { service: stock, address: "127.0.0.1:9012", unit: east, cell: east-a, lane: beta }
