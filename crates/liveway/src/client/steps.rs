//! Which of the client stack's steps a layer takes.

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Steps: u16 {
        const FAILOVER = 1;
        const BREAKER = 1 << 1;
        const CALL_LIMIT = 1 << 2;
        const UNIT = 1 << 3;
        const TAG_ROUTE = 1 << 4;
        const LANE = 1 << 5;
        const BALANCE = 1 << 6;
        const FAULT = 1 << 7;
        const PROPAGATE = 1 << 8;
        const CREDENTIAL = 1 << 9;
        const HEALTH_CHECK = 1 << 10;
    }
}

impl Steps {
    /// The steps whose whole job is to choose an instance.
    pub(super) const ROUTING: Self = Self::UNIT.union(Self::TAG_ROUTE).union(Self::LANE).union(Self::BALANCE);
}
