//! Reporting what is wrong with the source, once for each cause.

use crate::source::feed::Feed;

/// The most causes that are reported between two times at which all is well.
const MAX_CAUSES: usize = 8;

/// The causes that have been reported since all was last well.
///
/// During an outage, the cause may go back and forth from one try to the next. Each is logged and counted once.
#[derive(Default)]
pub(super) struct Problems {
    reported: Vec<String>,
}

impl Problems {
    /// Reports what is wrong now, or that nothing is.
    pub(super) fn report(&mut self, feed: &Feed, problem: Option<String>) {
        match problem {
            Some(cause) if self.reported.contains(&cause) || self.reported.len() == MAX_CAUSES => {
                feed.restate(&cause)
            }
            Some(cause) => {
                feed.report(Err(&cause));
                self.reported.push(cause);
            }
            None if self.reported.is_empty() => {}
            None => {
                feed.report(Ok::<(), &str>(()));
                self.reported.clear();
            }
        }
    }

    /// Notes that a policy has been fed, which has replaced whatever was reported.
    pub(super) fn forget(&mut self) {
        self.reported.clear();
    }
}
