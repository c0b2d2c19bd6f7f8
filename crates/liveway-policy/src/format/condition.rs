//! JoyLive's conditions, which lane rules and service policies share.

use super::value::{At, List, Opt};
use crate::Text;

choice! {
    /// How the conditions of a list are combined.
    Relation {
        And ["AND"],
        Or ["OR"],
    }
}

choice! {
    /// How a condition compares a request's values with its own.
    Operator {
        Equal ["EQUAL", "eq"],
        NotEqual ["NOT_EQUAL", "ne"],
        In ["IN"],
        NotIn ["NOT_IN", "nin"],
        Prefix ["PREFIX"],
        Regular ["REGULAR"],
    }
}

object! {
    /// A test of one value of a request, or of one label of an instance.
    Condition {
        /// `header`, `query`, `cookie`, `system` or `host`.
        kind ["type"]: Opt<Text>,
        /// The name to look up; for `system`, `consumer`, `clientIp`, `peerName` or `spiffeId`.
        key ["key"]: Opt<Text>,
        /// How the request's values are compared with these.
        operator ["opType"]: Opt<Operator>,
        /// The values to compare with.
        values ["values", "~value"]: List<At<Text>>,
    }
}

object! {
    /// One value of a request, named as in a condition.
    RequestKey {
        /// `header`, `query`, `cookie`, `system` or `host`.
        kind ["type"]: Opt<Text>,
        /// The name to look up; for `system`, `consumer`, `clientIp` or `user`.
        key ["key"]: Opt<Text>,
    }
}
