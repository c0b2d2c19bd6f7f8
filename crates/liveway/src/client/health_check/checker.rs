//! The task that checks the instances of one service.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use liveway_policy::Map;
use liveway_policy::service::HealthCheck;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::history::History;
use super::request;
use crate::clock::Nanos;
use crate::runtime::callee::Target;
use crate::runtime::settings::ServiceToCheck;
use crate::runtime::store::Store;
use crate::runtime::view::View;
use crate::transport::Transport;

/// The most checks of one service that run at once. The others wait for their turn.
const MAX_RUNNING: usize = 1_024;
/// The instances are looked through ten times in an interval, and at least this often.
const LONGEST_TICK: Duration = Duration::from_millis(250);

/// What one check has found. An instance is named by the hash of its address.
struct Finding {
    instance: u64,
    result: Result<(), String>,
}

pub(super) struct Checker {
    service: ServiceToCheck,
    transport: Transport,
    /// By the hash of an instance's address.
    histories: Map<u64, History>,
    running: JoinSet<Finding>,
}

impl Checker {
    pub(super) fn new(service: ServiceToCheck, transport: Transport) -> Self {
        Self { service, transport, histories: Map::default(), running: JoinSet::new() }
    }

    /// Runs until the governance is dropped, or the service has gone or has no health check any more.
    pub(super) async fn run(mut self, store: Weak<Store>) {
        let mut next_tick = Instant::now();
        loop {
            let finding = tokio::select! {
                () = sleep_until(next_tick) => None,
                Some(Ok(finding)) = self.running.join_next() => Some(finding),
            };

            let Some(view) = store.upgrade().map(|store| store.view.load_full()) else { return };
            let Some(target) = view.snapshot.target(&self.service.name) else { return };
            if !Arc::ptr_eq(&target.state.is_checked, &self.service.is_checked) {
                return;
            }
            let now = view.settings.clock.now();
            if let Some(finding) = finding {
                self.record(finding, target, now);
                continue;
            }

            self.forget_unchecked(target);
            let Some(shortest) = target.service.health_checks().map(|check| check.interval).min() else {
                return target.state.is_checked.store(false, Relaxed);
            };
            self.start_due_checks(&view, target, now);
            next_tick = Instant::now() + LONGEST_TICK.min(shortest / 10);
        }
    }

    /// Forgets the instances that have left or have no check any more. The latter count as healthy.
    fn forget_unchecked(&mut self, target: &Target) {
        let is_stale = |hash: &u64, history: &mut History| {
            check_of(*hash, target)
                .is_none_or(|(member, _)| !Arc::ptr_eq(&target.state.instances[member], &history.state))
        };
        for (_, history) in self.histories.extract_if(is_stale) {
            history.state.set_fails_checks(false, &target.state.health_version);
        }
    }

    fn start_due_checks(&mut self, view: &View, target: &Target, now: Nanos) {
        for (position, member) in target.pool.members.entries() {
            let Some(check) = &target.service.group_of(&member.instance).health_check else { continue };
            let state = &target.state.instances[position];
            let history = self.histories.entry(member.hash).or_insert_with(|| History::new(state.clone()));
            if self.running.len() >= MAX_RUNNING || !history.begin_if_due(check, now) {
                continue;
            }

            let instance = member.hash;
            let sending = request::send(check, &member.instance, &target.service, view, &self.transport);
            self.running.spawn(async move { Finding { instance, result: sending.await } });
        }
    }

    fn record(&mut self, finding: Finding, target: &Target, now: Nanos) {
        let Some(history) = self.histories.get_mut(&finding.instance) else { return };
        let Some((member, check)) = check_of(finding.instance, target) else { return };
        let traffic = &target.state.traffic;
        let counter = if finding.result.is_ok() { &traffic.passed_checks } else { &traffic.failed_checks };
        counter.fetch_add(1, Relaxed);

        let changes_health = history.finish(finding.result.is_ok(), check);
        if !changes_health {
            return;
        }
        history.state.set_fails_checks(finding.result.is_err(), &target.state.health_version);

        let service = self.service.name.as_str();
        let instance = target.pool.members[member].instance.address();
        match finding.result {
            Ok(()) => tracing::info!(service, instance, "an instance passes its health checks again"),
            Err(cause) => target.state.failure_log.instance_is_unhealthy(service, instance, &cause, now),
        }
    }
}

/// The position of the member with this hash, and its check.
fn check_of(hash: u64, target: &Target) -> Option<(usize, &HealthCheck)> {
    let member = target.pool.member_with_hash(hash)?;
    let check = target.service.group_of(&target.pool.members[member].instance).health_check.as_ref()?;
    Some((member, check))
}
