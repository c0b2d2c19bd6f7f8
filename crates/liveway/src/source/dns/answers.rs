//! The last answer to each question that is put to DNS.
//!
//! Each question fails by itself. While it does, or while it is slow, its last answer stays in use.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use hickory_resolver::TokioResolver;
use hickory_resolver::net::NetError;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use tokio::sync::Semaphore;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, timeout_at};

/// How long a round waits for an answer. One that comes later is used in a later round.
const PATIENCE: Duration = Duration::from_secs(1);
/// The most questions that are asked at once.
const MAX_ASKED_AT_ONCE: usize = 64;
/// The most failures that a report spells out.
const MAX_LISTED_FAILURES: usize = 3;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Question {
    /// It is fully qualified.
    pub(super) name: Name,
    pub(super) kind: RecordType,
}

/// The questions of the last round. Any other is forgotten when a round ends.
pub(super) struct Answers {
    resolver: Arc<TokioResolver>,
    entries: BTreeMap<Question, Entry>,
    running: JoinSet<(Question, Result<Vec<RData>, NetError>)>,
    turns: Arc<Semaphore>,
    /// The first round has no earlier answers to go on with, so it waits for as long as DNS takes.
    is_first_round: bool,
}

#[derive(Default)]
struct Entry {
    /// `None` until the first answer. A name with no records has an empty list.
    records: Option<Vec<RData>>,
    /// The first cause of the failures since the last answer. Keeping it makes an outage one report.
    failure: Option<String>,
    /// The task that is asking the question.
    task: Option<AbortHandle>,
    is_in_round: bool,
}

impl Answers {
    pub(super) fn new(resolver: TokioResolver) -> Self {
        Self {
            resolver: Arc::new(resolver),
            entries: BTreeMap::new(),
            running: JoinSet::new(),
            turns: Arc::new(Semaphore::new(MAX_ASKED_AT_ONCE)),
            is_first_round: true,
        }
    }

    pub(super) fn begin_round(&mut self) {
        self.resolver.clear_cache();
        for entry in self.entries.values_mut() {
            entry.is_in_round = false;
        }
        while let Some(ended) = self.running.try_join_next() {
            if let Ok((question, outcome)) = ended {
                self.record(&question, outcome);
            }
        }
    }

    /// Asks some questions side by side. One that an earlier round is still asking is not waited for again.
    pub(super) async fn ask(&mut self, questions: impl IntoIterator<Item = Question>) {
        let mut awaited = BTreeSet::new();
        for question in questions {
            let entry = self.entries.entry(question.clone()).or_default();
            entry.is_in_round = true;
            if entry.task.is_none() {
                let asking = ask_one(question.clone(), self.resolver.clone(), self.turns.clone());
                entry.task = Some(self.running.spawn(asking));
                awaited.insert(question);
            }
        }

        let deadline = Instant::now() + PATIENCE;
        while !awaited.is_empty() {
            let next = self.running.join_next();
            let ended = if self.is_first_round {
                next.await
            } else {
                timeout_at(deadline, next).await.ok().flatten()
            };
            let Some(ended) = ended else { return };
            if let Ok((question, outcome)) = ended {
                self.record(&question, outcome);
                awaited.remove(&question);
            }
        }
    }

    /// The records of the last answer, or `None` if the question has never had one.
    pub(super) fn records(&self, question: &Question) -> Option<&[RData]> {
        self.entries.get(question)?.records.as_deref()
    }

    pub(super) fn end_round(&mut self) {
        self.is_first_round = false;
        for (_, entry) in self.entries.extract_if(.., |_, entry| !entry.is_in_round) {
            if let Some(task) = entry.task {
                task.abort();
            }
        }
    }

    /// Whether every question of the round has an answer, and none is failing.
    pub(super) fn is_complete(&self) -> bool {
        self.entries.values().all(|entry| entry.records.is_some() && entry.failure.is_none())
    }

    /// Which questions are failing, if any are. The text stays the same for as long as they do.
    pub(super) fn failures(&self) -> Option<String> {
        let mut failures = self.entries.iter().filter_map(|(Question { name, kind }, entry)| {
            Some(format!("{kind} of {name}: {}", entry.failure.as_ref()?))
        });

        let mut listed: Vec<_> = failures.by_ref().take(MAX_LISTED_FAILURES).collect();
        let unlisted = failures.count();
        if unlisted > 0 {
            listed.push(format!("and {unlisted} more"));
        }
        (!listed.is_empty()).then(|| listed.join("; "))
    }

    fn record(&mut self, question: &Question, outcome: Result<Vec<RData>, NetError>) {
        let Some(entry) = self.entries.get_mut(question) else { return };
        entry.task = None;
        match outcome {
            Ok(records) => {
                entry.records = Some(records);
                entry.failure = None;
            }
            Err(error) if entry.failure.is_none() => entry.failure = Some(error.to_string()),
            Err(_) => {}
        }
    }
}

/// "No such name" and "no such records" are answers, not failures.
async fn ask_one(
    question: Question,
    resolver: Arc<TokioResolver>,
    turns: Arc<Semaphore>,
) -> (Question, Result<Vec<RData>, NetError>) {
    let _turn = turns.acquire().await;
    let outcome = match resolver.lookup(question.name.clone(), question.kind).await {
        Ok(answer) => {
            let of_kind = answer.answers().iter().filter(|record| record.record_type() == question.kind);
            Ok(of_kind.map(|record| record.data.clone()).collect())
        }
        Err(error) if error.is_no_records_found() => Ok(Vec::new()),
        Err(error) => Err(error),
    };
    (question, outcome)
}
