//! What an edge gateway would do with a request.
//!
//! The answer comes from the functions that the gateway itself decides with. Where the gateway would draw
//! at random, the decision is run again for each outcome of the draw.

mod auth;
mod explanation;
mod explorer;
mod gateway;
mod question;

pub use self::explanation::Explanation;
use self::explorer::Explorer;
use self::gateway::Gateway;
pub use self::question::Question;
use crate::keys::Keys;
use crate::snapshot::Snapshot;

/// The most combinations of random draws that are followed.
const MAX_BRANCHES: usize = 4_096;

/// Explains what a gateway with this snapshot does with a request at `now`, in seconds since 1970.
///
/// `explain` assumes that every limit has room and every breaker is closed, unless the policy forces it
/// open. It calls no variable function, and opens no key file: any JWT counts as valid.
pub fn explain<S>(
    snapshot: &Snapshot<S>,
    product: Option<&str>,
    question: &Question,
    now: i64,
) -> Explanation {
    let gateway = Gateway { snapshot, product, now };
    let mut explorer = Explorer::default();

    for _ in 0..MAX_BRANCHES {
        let mut keys = Keys::default();
        let outcome = gateway.handle(question.clone(), &mut keys, &mut explorer);

        let chance = explorer.branch_chance();
        explorer.explanation.add_branch(keys.lane.into(), outcome, chance);

        let has_next = explorer.next_branch();
        if !has_next {
            break;
        }
    }
    explorer.explanation
}
