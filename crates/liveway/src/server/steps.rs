//! Which of the server stack's steps a layer takes.

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct Steps: u16 {
        const CONTEXT = 1;
        const TAG = 1 << 1;
        const PERMISSION = 1 << 2;
        const CONCURRENCY_LIMIT = 1 << 3;
        const RATE_LIMIT = 1 << 4;
        const UNIT_GUARD = 1 << 5;
        /// The routing keys that came with the request are removed.
        const EDGE = 1 << 6;
        /// The unit guard, for writes only.
        const WRITE_GUARD = 1 << 7;
        const LOAD_LIMIT = 1 << 8;
        const AUTHENTICATION = 1 << 9;
        /// The request is for a service behind this process.
        const PROXY = 1 << 10;
    }
}

impl Steps {
    /// The steps of `Governance::server_layer`.
    pub(crate) const WHOLE_STACK: Self =
        Self::all().difference(Self::EDGE).difference(Self::WRITE_GUARD).difference(Self::PROXY);

    /// The steps that give the handler its context.
    pub(super) const MAKING_CONTEXT: Self = Self::CONTEXT.union(Self::TAG);

    /// The steps that apply the service's own policy.
    pub(super) const OF_POLICY: Self =
        Self::all().difference(Self::MAKING_CONTEXT).difference(Self::EDGE).difference(Self::PROXY);
}
