//! JoyLive's services: the hierarchy, and the policies that choose an instance.

use std::sync::Arc;

use super::auth::AuthPolicy;
use super::condition::{Condition, Relation, RequestKey};
use super::lane::Fallback;
use super::resilience::{
    Breaker, ClusterPolicy, ConcurrencyLimit, Fault, LoadLimit, Permission, RateLimit, RetryPolicy,
};
use super::secret::Confidential;
use super::space::MatchType;
use super::table::Table;
use super::time::Millis;
use super::value::{At, List, Opt};
use crate::Text;

choice! {
    /// How a service's paths and methods are read from a request.
    ServiceType {
        Http ["HTTP"],
        RpcApp ["RPC_APP"],
        RpcInterface ["RPC_INTERFACE"],
    }
}

choice! {
    /// Which unit serves a call.
    UnitPolicy {
        None ["NONE"],
        Center ["CENTER"],
        Unit ["UNIT"],
        PreferLocal ["PREFER_LOCAL_UNIT"],
    }
}

choice! {
    /// Whether a call prefers the caller's cell.
    CellPolicy {
        Any ["ANY"],
        PreferLocal ["PREFER_LOCAL_CELL"],
    }
}

choice! {
    /// What the threshold of a [`Remote`] counts.
    RemoteType {
        Instances ["INSTANCES"],
    }
}

choice! {
    /// How firmly a user keeps to one instance.
    Sticky {
        None ["NONE"],
        Preferred ["PREFERRED"],
        Fixed ["FIXED"],
    }
}

object! {
    /// A service, the top of the hierarchy of groups, paths and methods.
    Service {
        /// The host that callers use, in any case.
        name ["name"]: Opt<Text>,
        /// Other names for it.
        aliases ["aliases"]: List<At<Text>>,
        /// How paths and methods are read from a request.
        kind ["serviceType"]: Opt<ServiceType>,
        /// Whether it is a host outside the fleet, which is called at its URL and told nothing of the caller.
        external ["~external"]: Opt<bool>,
        /// Policies for each group of instances.
        groups ["groups"]: List<Group>,
        /// The default group's policy, for a service that does not list that group.
        policy ["~servicePolicy"]: Opt<Arc<ServicePolicy>>,
        /// The default group's paths, for a service that does not list that group.
        paths ["~paths"]: List<ServicePath>,
        /// Whether callers must authenticate, as `authPolicies` and `authPolicy` say.
        authorized ["authorized"]: Opt<bool>,
        /// How a caller authenticates that is not in `authPolicies`.
        auth_policy ["authPolicy"]: Opt<Arc<Confidential<AuthPolicy>>>,
        /// How each named caller authenticates.
        auth_policies ["authPolicies"]: Opt<Arc<Confidential<List<AuthPolicy>>>>,
    }
    describes ["namespace", "version"]
}

object! {
    /// The policies for one group of a service's instances.
    Group {
        /// The group's name, in any case.
        name ["name"]: Opt<Text>,
        /// Whether the other groups inherit from this one.
        default ["defaultGroup"]: Opt<bool>,
        /// The policy for the whole group.
        policy ["servicePolicy"]: Opt<Arc<ServicePolicy>>,
        /// Policies for some paths or gRPC services.
        paths ["paths"]: List<ServicePath>,
    }
}

object! {
    /// The policies for one URL path or gRPC service.
    ServicePath {
        /// A URL path, or a gRPC service such as `shop.Orders`.
        path ["path"]: Opt<Text>,
        /// PREFIX (the default for HTTP) also covers the paths below.
        match_type ["matchType"]: Opt<MatchType>,
        /// The policy for the whole path.
        policy ["servicePolicy"]: Opt<Arc<ServicePolicy>>,
        /// Policies for some methods.
        methods ["methods"]: List<ServiceMethod>,
    }
}

object! {
    /// The policy for one method of a path.
    ServiceMethod {
        /// An HTTP verb or a gRPC method.
        name ["name"]: Opt<Text>,
        /// The policy for this method.
        policy ["servicePolicy"]: Opt<Arc<ServicePolicy>>,
    }
}

object! {
    /// Everything that can be set for a group, a path or a method.
    ServicePolicy {
        /// Units, cells and write protection.
        live ["livePolicy"]: Opt<LivePolicy>,
        /// If false, a call that no `lanes` entry redirects may go to any lane.
        auto_lane ["~autoLaneEnabled"]: Opt<bool>,
        /// Redirects and fallbacks, for each lane space.
        lanes ["lanePolicies"]: List<LanePolicy>,
        /// Failover and deadlines.
        cluster ["clusterPolicy"]: Opt<ClusterPolicy>,
        /// The old place of `clusterPolicy.retryPolicy`.
        old_retry ["~retryPolicy"]: Opt<RetryPolicy>,
        /// How one of the candidate instances is chosen.
        balance ["loadBalancePolicy"]: Opt<BalancePolicy>,
        /// How instances are checked, and when unhealthy ones are used after all.
        health ["healthPolicy"]: Opt<HealthPolicy>,
        /// Rules that send requests to labelled instances.
        routes ["routePolicies"]: List<RoutePolicy>,
        /// Limits on requests per unit of time.
        rate_limits ["rateLimitPolicies"]: List<RateLimit>,
        /// Limits on requests in flight.
        concurrency_limits ["concurrencyLimitPolicies"]: List<ConcurrencyLimit>,
        /// Limits that refuse requests while the machine is busy.
        load_limits ["loadLimitPolicies"]: List<LoadLimit>,
        /// Circuit breakers, applied by callers.
        breakers ["circuitBreakPolicies", "~circuitBreakerPolicies"]: List<Breaker>,
        /// Who may call.
        permissions ["permissionPolicies", "~authPolicies"]: List<Permission>,
        /// Delays and errors that callers inject.
        faults ["faultInjectionPolicies"]: List<Fault>,
        /// The old place of a service's `authPolicy`. Here it needs no `authorized`.
        auth_policy ["~authPolicy"]: Opt<Arc<Confidential<AuthPolicy>>>,
    }
    describes ["id", "version"]
}

object! {
    /// How calls are routed among units and cells.
    LivePolicy {
        /// Which unit serves a call.
        unit_policy ["unitPolicy"]: Opt<UnitPolicy>,
        /// Whether the caller's cell comes first.
        cell_policy ["cellPolicy"]: Opt<CellPolicy>,
        /// Whether calls here are writes, which a READ unit or cell refuses.
        write_protect ["writeProtect", "writeProtected"]: Opt<bool>,
        /// The methods that are writes; all, if this and `methodPrefixes` are empty.
        methods ["methods"]: List<Text>,
        /// Prefixes of the methods that are writes.
        method_prefixes ["methodPrefixes"]: List<Text>,
        /// A property path such as `args[0].user.id` that finds the user in the request body.
        expression ["variableExpression"]: Opt<Text>,
        /// Instances wanted in a unit before calls spill out of it.
        unit_threshold ["defaultUnitThreshold"]: Opt<i32>,
        /// Instances wanted in a cell before calls spill out of it.
        cell_threshold ["defaultCellThreshold"]: Opt<i32>,
        /// Thresholds for single units.
        unit_remotes ["unitRemotes"]: List<Remote>,
        /// Thresholds for single cells.
        cell_remotes ["cellRemotes"]: List<Remote>,
    }
}

object! {
    /// The number of instances that one unit or cell needs before calls stay in it.
    Remote {
        /// The code of the unit or cell.
        name ["name"]: Opt<Text>,
        /// What the threshold counts.
        kind ["type"]: Opt<RemoteType>,
        /// Instances wanted there.
        threshold ["threshold"]: Opt<i32>,
    }
}

object! {
    /// How calls are routed among the lanes of one lane space.
    LanePolicy {
        /// The lane space; the default one if absent.
        space ["laneSpaceId"]: Opt<Text>,
        /// Requests of a lane go to another, even if it has instances.
        redirects ["~lanes"]: Table<Text>,
        /// Replaces each lane's own fallback.
        fallback ["fallbackType"]: Opt<Fallback>,
        /// For CUSTOM, the fallback of each lane.
        fallback_lanes ["fallbackLanes"]: Table<Text>,
    }
}

object! {
    /// How one instance is chosen among the candidates.
    BalancePolicy {
        /// RANDOM, ROUND_ROBIN, LEAST_ACTIVE, SHORTEST_RESPONSE or WEIGHT_RESPONSE.
        kind ["policyType"]: Opt<Text>,
        /// Whether a user keeps to one instance.
        sticky ["stickyType"]: Opt<Sticky>,
        /// The value of a request that keeps to one instance, in place of the user.
        sticky_key ["~stickyKey"]: Opt<Arc<RequestKey>>,
        /// How many instances a balancer that compares load looks at.
        candidates ["maxCandidates"]: Opt<i32>,
    }
}

object! {
    /// How instances are checked, and when unhealthy ones are used after all.
    HealthPolicy {
        /// With a smaller share of healthy instances, all are used.
        min_percent ["healthyMinPercent"]: Opt<i32>,
        /// A request by which each caller asks each instance whether it is healthy.
        check ["~check"]: Opt<Arc<HealthCheck>>,
    }
}

object! {
    /// A request by which each caller asks each instance whether it is healthy.
    HealthCheck {
        /// A path that answers a GET with 2xx while the instance is healthy.
        path ["path"]: Opt<Text>,
        /// The service to ask gRPC's health protocol about; empty for the whole server.
        grpc_service ["grpcService"]: Opt<Text>,
        /// Milliseconds between two checks of one instance.
        interval ["interval"]: Opt<Millis>,
        /// Milliseconds that a check may take.
        timeout ["timeout"]: Opt<Millis>,
        /// Failed checks in a row that make an instance unhealthy.
        unhealthy_after ["unhealthyAfter"]: Opt<i32>,
        /// Passed checks in a row that make it healthy again.
        healthy_after ["healthyAfter"]: Opt<i32>,
    }
}

object! {
    /// A list of rules that send requests to labelled instances.
    RoutePolicy {
        /// Checked against the list order, which is what counts.
        order ["order"]: Opt<i32>,
        /// The rules, tried by ascending order.
        rules ["tagRules"]: List<TagRule>,
    }
    describes ["name", "version"]
}

object! {
    /// A rule that shares matching requests out among destinations.
    TagRule {
        /// Lower comes first.
        order ["order"]: Opt<i32>,
        /// Whether all conditions must hold, or one.
        relation ["relationType"]: Opt<Relation>,
        /// What a request must satisfy.
        conditions ["conditions"]: List<Condition>,
        /// One is drawn by weight.
        destinations ["destinations"]: List<Destination>,
    }
}

object! {
    /// A set of instances, selected by their labels.
    Destination {
        /// Its share among the rule's destinations.
        weight ["weight"]: Opt<i32>,
        /// Whether all conditions must hold, or one.
        relation ["relationType"]: Opt<Relation>,
        /// What an instance's labels must satisfy.
        conditions ["conditions"]: List<Condition>,
    }
}
