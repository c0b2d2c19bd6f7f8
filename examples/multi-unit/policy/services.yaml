- name: gateway
  groups:
    - defaultGroup: true
      paths:
        - path: /search
          servicePolicy:
            concurrencyLimitPolicies: [{ name: searches, maxConcurrency: 100 }]
            rateLimitPolicies:
              - name: searches
                slidingWindows: [{ threshold: 5, timeWindowInMs: 1000 }]

- name: storefront
  groups:
    - defaultGroup: true
      servicePolicy:
        # Only the user's own unit serves the user. A POST is a write, which a shift can stop.
        livePolicy: { unitPolicy: UNIT, writeProtect: true, methods: [POST] }
        clusterPolicy:
          type: failover
          retryPolicy: { retry: 1, interval: 10, timeout: 5000 }
      paths:
        - path: /offers
          servicePolicy:
            circuitBreakPolicies:
              - name: offers
                level: SERVICE
                errorCodes: [500]
                slidingWindowType: count
                slidingWindowSize: 3
                minCallsThreshold: 3
                failureRateThreshold: 100
                waitDurationInOpenState: 1 # seconds
                allowedCallsInHalfOpenState: 1
                degradeConfig: { contentType: text/plain, responseBody: "no offers today" }

- name: orders
  serviceType: RPC_APP
  groups:
    - defaultGroup: true
      servicePolicy:
        livePolicy: { unitPolicy: UNIT, writeProtect: true, methods: [Place] }
        clusterPolicy:
          type: failover
          # Naming a method says that it is safe to run twice. 14 is UNAVAILABLE.
          retryPolicy: { retry: 2, interval: 10, timeout: 5000, methods: [Place], errorCodes: [14] }
