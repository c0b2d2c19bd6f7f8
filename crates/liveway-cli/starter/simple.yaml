# Your own service. The name must be the one that you give to `Governance::builder`.
- name: storefront
  servicePolicy:
    rateLimitPolicies:
      - name: per-client
        slidingWindows: [{ threshold: 100, timeWindowInMs: 1m }]
        parameters: { maxBurstSeconds: 1m } # all 100 may come at once
        per: [{ type: system, key: clientIp }]
        responseHeaders: true

# A service of yours that it calls as `http://stock/`, and where that runs.
- name: stock
  servicePolicy:
    clusterPolicy:
      type: failover
      retryPolicy: { retry: 2, timeout: 2s, methods: [GET], errorCodes: [502, 503, 504] }
- instances:
    - { service: stock, address: "127.0.0.1:9011" }

# A host that is not yours. Calls go to their own URL, and carry nothing about your users.
- name: api.example.com
  external: true
  servicePolicy:
    clusterPolicy:
      type: failover
      retryPolicy: { retry: 2, timeout: 5s, attemptTimeout: 2s, methods: [GET], errorCodes: [502, 503, 504] }
    circuitBreakPolicies:
      - level: SERVICE
        errorCodes: [500, 502, 503, 504]
        consecutiveFailures: 5 # so many in a row open it, however well the host did before
        waitDurationInOpenState: 30s
