# The gateway's forwarding table. The file's name is the product's.
basic_forward_rules:
  - { host_names: [shop.test], cluster_name: storefront }
