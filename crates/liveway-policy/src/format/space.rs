//! JoyLive's live spaces.

use super::table::Table;
use super::value::{At, List, Opt};
use crate::Text;

choice! {
    /// Which requests a unit or a cell accepts.
    Access {
        ReadWrite ["READ_WRITE"],
        Read ["READ", "~READ_ONLY"],
        None ["NONE"],
    }
}

choice! {
    /// Whether a unit is the centre of its space.
    UnitType {
        Center ["CENTER"],
        Unit ["UNIT"],
    }
}

choice! {
    /// The part of a request in which a value is looked up.
    Scope {
        Query ["QUERY"],
        Header ["HEADER"],
        Cookie ["COOKIE"],
    }
}

choice! {
    /// Whether users are sent to their own unit across regions.
    LiveType {
        CrossRegion ["CROSS_REGION_LIVE", "true"],
        OneRegion ["ONE_REGION_LIVE", "false"],
    }
}

choice! {
    /// What becomes of a request that has no user.
    MissingAction {
        Center ["CENTER", "2"],
        Reject ["REJECT", "1", "0", "3"],
    }
}

choice! {
    /// Whether a declared path also covers the paths below it.
    MatchType {
        Prefix ["PREFIX"],
        Equal ["EQUAL"],
    }
}

choice! {
    /// How a request in the wrong unit is corrected.
    Correction {
        Upstream ["UPSTREAM"],
    }
}

object! {
    /// The Kubernetes-style resource in which JoyLive stores a live space.
    Envelope {
        /// The live space.
        spec ["spec"]: Opt<Space>,
    }
    describes ["apiVersion", "kind", "metadata"]
}

object! {
    /// A live space: its units, and the rules that share users out among them.
    Space {
        /// What requests and instances call this space.
        id ["id", "workspaceId"]: Opt<Text>,
        /// The units, usually one for each region.
        units ["units"]: List<Unit>,
        /// The hosts on which a request's user is looked for.
        domains ["domains"]: List<Domain>,
        /// The rules that share users out among the units.
        rules ["unitRules"]: List<Rule>,
        /// Where in a request a user is found.
        variables ["variables"]: List<Variable>,
    }
    describes ["code", "name", "tenantId", "version"]
    ignores ["topics" => "only messaging uses it"]
}

object! {
    /// A deployment that serves its own share of the users.
    Unit {
        /// What routes and instances call this unit.
        code ["code"]: Opt<Text>,
        /// The first CENTER is the centre.
        kind ["type"]: Opt<UnitType>,
        /// READ refuses writes and NONE refuses everything.
        access ["accessMode"]: Opt<Access>,
        /// Another name by which the unit's subdomain is looked up.
        decorator ["decorator"]: Opt<Text>,
        /// The cells, usually one for each zone.
        cells ["cells"]: List<Cell>,
    }
    describes ["name", "labels"]
}

object! {
    /// A part of a unit that can fail by itself.
    Cell {
        /// What routes and instances call this cell.
        code ["code"]: Opt<Text>,
        /// READ refuses writes and NONE refuses everything.
        access ["accessMode"]: Opt<Access>,
        /// The label `cloud` orders spill-over.
        labels ["labels"]: Table<Text>,
    }
    describes ["name", "role"]
}

object! {
    /// A value that identifies a user, and where to find it.
    Variable {
        /// What rules and paths call this variable.
        name ["name"]: Opt<Text>,
        /// The places where it can be found.
        sources ["sources", "accessors"]: List<Source>,
    }
    describes ["type"]
}

object! {
    /// One place in a request where a variable is found.
    Source {
        /// What rules and paths call this source.
        name ["name"]: Opt<Text>,
        /// The part of the request that holds the value.
        scope ["scope"]: Opt<Scope>,
        /// The name of the parameter, header or cookie.
        key ["key"]: Opt<Text>,
        /// A registered function that turns the value into the user.
        function ["func", "function"]: Opt<Text>,
        /// A request header in which the user is stored once found.
        header ["~header"]: Opt<Text>,
    }
}

object! {
    /// A unit rule, which gives each user a unit.
    Rule {
        /// What paths and requests call this rule.
        id ["id"]: Opt<Text>,
        /// Across regions, a gateway sends each user to the user's unit.
        live_type ["liveType", "type"]: Opt<LiveType>,
        /// The variable that holds the user.
        variable ["variable"]: Opt<Text>,
        /// Which of the variable's sources to read.
        source ["variableSource", "accessor"]: Opt<Text>,
        /// BKDRHash, or a registered function from user to slot.
        function ["variableFunction", "function"]: Opt<Text>,
        /// What becomes of a request with no user.
        missing ["variableMissingAction", "actionWithoutVariable"]: Opt<MissingAction>,
        /// The number of slots.
        modulo ["modulo"]: Opt<i32>,
        /// Which users each unit owns.
        routes ["unitRoutes", "units"]: List<UnitRoute>,
    }
    describes ["name", "business", "biz"]
}

object! {
    /// The users that a rule gives to one unit.
    UnitRoute {
        /// The unit.
        code ["code"]: Opt<Text>,
        /// Users pinned to the unit.
        allows ["allows", "whitelist"]: List<At<Text>>,
        /// Prefixes of users pinned to the unit.
        prefixes ["prefixes", "prefix"]: List<At<Text>>,
        /// The slots that the unit owns.
        ranges ["ranges", "range"]: List<SlotRange>,
        /// How the unit's users are spread over its cells; evenly if absent.
        cells ["cells"]: Opt<List<CellRoute>>,
    }
    ignores ["failoverUnit" => "only message consumers use it, and no request is rerouted"]
}

object! {
    /// A half-open range of slots.
    SlotRange {
        /// The first slot.
        from ["from"]: Opt<i64>,
        /// The slot after the last.
        to ["to"]: Opt<i64>,
    }
}

object! {
    /// The share of a unit's users that a rule gives to one cell.
    CellRoute {
        /// The cell.
        code ["code"]: Opt<Text>,
        /// Users pinned to the cell.
        allows ["allows", "whitelist"]: List<At<Text>>,
        /// Prefixes of users pinned to the cell.
        prefixes ["prefixes", "prefix"]: List<At<Text>>,
        /// The cell's share of the users that are not pinned.
        weight ["weight", "ratio"]: Opt<i32>,
        /// READ refuses writes and NONE refuses everything, for this rule alone.
        access ["accessMode"]: Opt<Access>,
    }
}

object! {
    /// A host whose requests are routed by unit.
    Domain {
        /// The host name, without a port.
        host ["host"]: Opt<Text>,
        /// On ONE_REGION_LIVE a gateway does not send users to their units unless a service asks.
        live_type ["liveType", "unitFlag"]: Opt<LiveType>,
        /// How a request in the wrong unit is corrected: by forwarding it.
        correction ["correctionType"]: Opt<Correction>,
        /// Whether a gateway forwards another unit's user to that unit's subdomain.
        subdomains_enabled ["unitDomainEnabled", "subDomainEnabled"]: Opt<bool>,
        /// The host of this domain in each unit.
        subdomains ["unitDomains", "subDomains"]: List<Subdomain>,
        /// Which rule governs which paths.
        paths ["paths"]: List<DomainPath>,
    }
    describes ["protocols"]
    ignores [
        "resources" => "JoyLive gives it no meaning",
        "backend" => "a subdomain's `backend` is used",
        "forwardAddress" => "a subdomain's `backend` is used",
    ]
}

object! {
    /// The host under which one unit serves a domain.
    Subdomain {
        /// The unit.
        unit ["unit"]: Opt<Text>,
        /// The host name; by default the unit's code, a hyphen and the domain's host.
        host ["host"]: Opt<Text>,
        /// Where to connect: `:port`, `host:port` or a URL.
        backend ["~backend"]: Opt<Text>,
    }
}

object! {
    /// A path of a domain, and the unit rule that governs it.
    DomainPath {
        /// Matched by whole segments; the longest wins.
        path ["path"]: Opt<Text>,
        /// EQUAL leaves out the paths below.
        match_type ["matchType"]: Opt<MatchType>,
        /// The unit rule.
        rule ["ruleId", "unitRuleId"]: Opt<Text>,
        /// Whether the variable and source given here replace the rule's.
        custom ["customVariableSource", "variableAccessor"]: Opt<bool>,
        /// The variable that holds the user on this path.
        variable ["variable"]: Opt<Text>,
        /// Which of the variable's sources to read on this path.
        source ["variableSource", "accessor"]: Opt<Text>,
        /// Whether a business parameter chooses the rule.
        business_enabled ["bizVariableEnabled"]: Opt<bool>,
        /// The name of the business parameter.
        business_name ["bizVariableName"]: Opt<Text>,
        /// The part of the request that holds the business parameter.
        business_scope ["bizVariableScope"]: Opt<Scope>,
        /// The rule for each value of the business parameter.
        business_rules ["bizVariableRules"]: List<BusinessRule>,
    }
    describes ["ruleName", "unitRuleName"]
}

object! {
    /// The unit rule for one value of a path's business parameter.
    BusinessRule {
        /// The parameter's value.
        value ["value"]: Opt<Text>,
        /// The unit rule.
        rule ["ruleId"]: Opt<Text>,
    }
    describes ["ruleName"]
}
