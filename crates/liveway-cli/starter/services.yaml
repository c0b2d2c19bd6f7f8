# Each service's policy. Its callers apply the routing, retries and breakers; it applies the limits.
- name: storefront
  aliases: [shop.test] # with no forwarding tables, a gateway calls the request's host
  groups:
    - defaultGroup: true
      servicePolicy:
        # UNIT: only the user's own unit serves. `writeProtect` marks what a shift must stop.
        livePolicy: { unitPolicy: UNIT, writeProtect: true, methods: [POST, PUT, PATCH, DELETE] }
        rateLimitPolicies:
          - name: all
            slidingWindows: [{ threshold: 1000, timeWindowInMs: 1000 }]

- name: stock
  groups:
    - defaultGroup: true
      servicePolicy:
        livePolicy: { unitPolicy: PREFER_LOCAL_UNIT }
        clusterPolicy:
          type: failover
          retryPolicy: { retry: 2, timeout: 2000, methods: [GET], errorCodes: [502, 503] }
        circuitBreakPolicies:
          - name: outliers
            level: INSTANCE
            errorCodes: [500, 502, 503]
            consecutiveFailures: 5 # so many in a row take an instance out, however well it did before
            waitDurationInOpenState: 10
