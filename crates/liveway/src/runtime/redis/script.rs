//! What is asked of `reserve.lua`, which takes permits in Redis, and what it answers.

use std::hash::Hasher;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use liveway_policy::keys::Keys;
use liveway_policy::request::Request;
use redis::{Pipeline, Script};
use serde::Serialize;
use sha1_smol::Sha1;

use super::layout::HashSlot;
use crate::clock::{MICROSECOND, Nanos, nanos};
use crate::state::rate_limit::{Claim, Remaining};

const TEXT: &str = include_str!("reserve.lua");
static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(TEXT));

/// One run of the script. It takes a permit of each of its limits, or of none.
pub(super) struct Invocation {
    /// The hash slot of the first limit.
    pub(super) slot: HashSlot,
    pub(super) limit_count: usize,
    lists: Vec<String>,
    argument: String,
}

/// What a node needs besides an [`Invocation`].
#[derive(Clone, Copy)]
pub(super) struct Sending {
    /// Whether the node lacks the script.
    pub(super) with_text: bool,
    /// Whether the slot is on its way to this node, which then serves it only to a client that was sent there.
    pub(super) is_importing: bool,
}

/// The script's argument is a list of these. Their times are microseconds.
#[derive(Serialize)]
pub(super) struct ScriptLimit {
    /// The limit's key, after which its lists are named.
    #[serde(skip)]
    name: Arc<str>,
    max_wait: u64,
    windows: Vec<ScriptWindow>,
    wants_remaining: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    per: Option<ScriptKey>,
}

#[derive(Serialize)]
struct ScriptWindow {
    threshold: u32,
    length: u64,
}

/// A request's key, and the bounds on its limit's keys.
#[derive(Serialize)]
struct ScriptKey {
    /// A digest, as the key may be long or secret.
    key: String,
    max_lasting: usize,
    max_provisional: usize,
    idle_time: u64,
}

/// The fields of a [`Decision`], with times in microseconds.
pub(super) type Reply = (bool, u64, Vec<Vec<(u64, u64)>>);

/// What the limits on one server say about a request.
pub(super) struct Decision {
    pub(super) is_admitted: bool,
    /// The time until the request's turn or, if it is refused, until every limit has a permit free.
    pub(super) wait: Nanos,
    /// What each limit has left of its windows. That may be empty for one that has no `responseHeaders`.
    pub(super) remaining: Vec<Vec<Remaining>>,
}

impl From<Reply> for Decision {
    fn from((is_admitted, wait, limits): Reply) -> Self {
        let from_micros = |micros| nanos(Duration::from_micros(micros));
        let of_window = |(permits, more_in)| Remaining { permits, more_in: from_micros(more_in) };
        let of_limit = |windows: Vec<_>| windows.into_iter().map(of_window).collect();
        Self { is_admitted, wait: from_micros(wait), remaining: limits.into_iter().map(of_limit).collect() }
    }
}

impl Invocation {
    pub(super) fn new(limits: &[ScriptLimit]) -> Self {
        let mut lists = Vec::new();
        for limit in limits {
            for index in 0..limit.windows.len() {
                // The braces are a hash tag, which gives all the lists of a limit the same hash slot.
                lists.push(format!("liveway:v1:{{{}}}:{index}", limit.name));
            }
        }

        Self {
            slot: HashSlot::of(lists.first().map_or("", String::as_str)),
            limit_count: limits.len(),
            lists,
            // Numbers and strings cannot fail to be written.
            argument: serde_json::to_string(limits).unwrap_or_default(),
        }
    }

    /// The commands to send. The last one runs the script.
    pub(super) fn commands(&self, sending: Sending) -> Pipeline {
        let mut commands = redis::pipe();
        if sending.with_text {
            commands.cmd("SCRIPT").arg("LOAD").arg(TEXT);
        }
        if sending.is_importing {
            commands.cmd("ASKING");
        }
        commands
            .cmd("EVALSHA")
            .arg(SCRIPT.get_hash())
            .arg(self.lists.len())
            .arg(&self.lists)
            .arg(&self.argument);
        commands
    }
}

impl ScriptLimit {
    pub(super) fn of(claim: &Claim<'_>, request: &Request<'_>, keys: &Keys) -> Self {
        let windows = claim.limiter.windows.iter().map(|window| ScriptWindow {
            threshold: window.threshold,
            length: nanos(window.length) / MICROSECOND,
        });
        let per = claim.limiter.by_key.as_ref().filter(|_| claim.key.is_some()).map(|table| {
            let mut digest = KeyDigest(Sha1::new());
            table.per.write_key(request, keys, &mut digest);
            ScriptKey {
                key: digest.0.digest().to_string(),
                max_lasting: table.per.max_keys,
                max_provisional: table.per.max_provisional_keys(),
                idle_time: table.idle_time / MICROSECOND,
            }
        });

        Self {
            name: claim.limiter.key.clone(),
            max_wait: claim.max_wait / MICROSECOND,
            windows: windows.collect(),
            wants_remaining: claim.name_in_headers.is_some(),
            per,
        }
    }
}

/// Unlike a table's own hash of a key, this one is the same in every process.
struct KeyDigest(Sha1);

impl Hasher for KeyDigest {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn finish(&self) -> u64 {
        self.0.digest().bytes().first_chunk().copied().map_or(0, u64::from_be_bytes)
    }
}
