//! The cluster names by which a basic rule hands a request to the advanced table.

/// The jump as BFE's routes API spells it.
pub(super) const API_JUMP: &str = "GO_TO_ADVANCED_RULES";
/// The jump as a BFE conf file spells it.
pub(super) const CONF_JUMP: &str = "ADVANCED_MODE";

/// Whether `cluster` is a jump. Liveway reads both spellings in both formats.
pub(super) fn is_jump(cluster: &str) -> bool {
    cluster == API_JUMP || cluster == CONF_JUMP
}
