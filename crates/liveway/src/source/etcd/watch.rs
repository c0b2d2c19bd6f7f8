//! A watch that moves to whichever member of etcd is in use.

use std::time::Duration;

use etcd_client::{WatchOptions, WatchResponse, WatchStream};
use tokio::time::sleep;

use crate::error::Error;
use crate::source::storage::etcd::cluster::{MAX_ANSWER_BYTES, Size};
use crate::source::storage::etcd::keys::{Keys, revision};

/// The mean pause before a failed exchange is tried again.
const RETRY_DELAY: Duration = Duration::from_millis(200);
/// It grows to 3.2 s.
const MAX_DOUBLINGS: u32 = 4;

/// The changes of the keys under one prefix.
pub(super) struct Watch<'a> {
    keys: &'a Keys,
    prefix: String,
    /// The revision up to which all changes have been seen. With `None`, changes may be missed while the watch
    /// moves.
    seen_revision: Option<i64>,
    /// The open stream, and the serial of its connection.
    stream: Option<(WatchStream, u64)>,
}

impl<'a> Watch<'a> {
    /// Watches a prefix of the layout for what changes after `seen_revision`, or else from when it opens.
    pub(super) fn new(keys: &'a Keys, prefix: &str, seen_revision: Option<i64>) -> Self {
        Self { keys, prefix: keys.whole(prefix), seen_revision, stream: None }
    }

    /// Waits for the next batch of changes. Each time that the watch opens, it gives an empty batch.
    ///
    /// After an error the keys must be read anew: etcd was away, has been compacted or has been restored.
    pub(super) async fn next(&mut self) -> Result<WatchResponse, Error> {
        loop {
            let (mut stream, serial) = match self.stream.take() {
                Some(open) => open,
                None => self.open().await?,
            };
            let message = tokio::select! {
                message = stream.message() => message,
                () = self.keys.cluster.changes_from(Some(serial)) => continue,
            };
            let Ok(Some(batch)) = message else {
                pause_before_retry().await;
                continue;
            };

            self.note_progress(&batch)?;
            self.stream = Some((stream, serial));
            return Ok(batch);
        }
    }

    async fn open(&self) -> Result<(WatchStream, u64), Error> {
        let first_revision = self.seen_revision.map_or(0, |seen| seen + 1);
        let prefix = self.prefix.as_str();
        let opening = self.keys.cluster.ask(Size::Small, |etcd| async move {
            let options = WatchOptions::new().with_prefix().with_start_revision(first_revision);
            let mut watcher = etcd.client.watch_client().max_decoding_message_size(MAX_ANSWER_BYTES);
            Ok((watcher.watch(prefix, Some(options)).await?, etcd.serial))
        });
        opening.await
    }

    fn note_progress(&mut self, batch: &WatchResponse) -> Result<(), Error> {
        let has_gone_back = batch.created() && Some(revision(batch.header())) < self.seen_revision;
        if batch.canceled() || has_gone_back {
            return Err(Error::of_source("etcd ended the watch"));
        }

        if let Some(seen) = &mut self.seen_revision
            && let Some(last) = batch.events().last().and_then(|event| event.kv())
        {
            *seen = last.mod_revision();
        }
        Ok(())
    }
}

/// Pauses for a time that is drawn at random, so that a fleet's retries spread out.
async fn pause_before_retry() {
    pause_after_refusals(0).await;
}

/// The same, twice as long for each refusal in a row. A wrong password costs etcd a slow hash each time.
pub(super) async fn pause_after_refusals(count: u32) {
    let mean = RETRY_DELAY * (1 << count.min(MAX_DOUBLINGS));
    sleep(mean.mul_f64(0.5 + fastrand::f64())).await;
}

/// Pauses, and waits until there is a connection. While etcd is down, only the follower keeps trying it.
pub(super) async fn wait_for_connection(keys: &Keys) {
    pause_before_retry().await;
    keys.cluster.changes_from(None).await;
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_pause_grows_with_refusals_up_to_a_bound() {
        fastrand::seed(1);
        for (refusals, millis) in [(0, 100..=300), (2, 400..=1_200), (u32::MAX, 1_600..=4_800)] {
            let began = Instant::now();
            pause_after_refusals(refusals).await;
            assert!(millis.contains(&began.elapsed().as_millis()), "{refusals}");
        }
    }
}
