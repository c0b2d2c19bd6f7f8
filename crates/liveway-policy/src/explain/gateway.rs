//! One run of a gateway's decisions, in the order in which a real gateway makes them.

use super::auth;
use super::explorer::Explorer;
use super::question::Question;
use crate::draw::{Draw, Step};
use crate::keys::{CONSUMER, Keys, OutgoingKeys};
use crate::path::{AmbiguousPath, has_dot_segment};
use crate::pool::{Pool, Usable};
use crate::refusal::{Reason, Refusal};
use crate::request::{Request, header_text};
use crate::route::edge::{self, Origin};
use crate::route::{Narrowing, RouteQuery, Routed, Scope, guard};
use crate::service::Service;
use crate::snapshot::Snapshot;
use crate::space::Entry;

/// A fault's chance is drawn as so many parts of this whole.
const FAULT_DRAW_TOTAL: u64 = 1_000_000;

/// A gateway that decides and sends nothing.
pub(super) struct Gateway<'a, S> {
    pub(super) snapshot: &'a Snapshot<S>,
    pub(super) product: Option<&'a str>,
    /// The time, in seconds since 1970.
    pub(super) now: i64,
}

impl<'a, S> Gateway<'a, S> {
    /// Decides on one request. `Ok` means that it goes to an instance or to another unit's gateway.
    ///
    /// `keys` is left with the keys that were found, even if the request is then refused.
    pub(super) fn handle(
        &self,
        mut question: Question,
        keys: &mut Keys,
        explorer: &mut Explorer,
    ) -> Result<(), Refusal> {
        let policy = &self.snapshot.policy;
        let is_edge = true;

        let caller = question.head.headers.get(&CONSUMER).map(header_text).unwrap_or_default().into_owned();
        *keys = edge::strip_client_keys(&mut question.head.headers)?;
        let entry = self.find_user(&question.request(), keys, explorer);
        if entry.is_some_and(|entry| entry.is_ambiguous) {
            return Err(AmbiguousPath.into());
        }
        policy.spaces.store_user(&mut question.head.headers, entry.as_ref(), &keys.user, is_edge);

        let request = question.request();
        policy.lanes.tag(&request, keys, &self.snapshot.here, is_edge, explorer)?;

        // The cluster is found early, so that it is shown even if the gateway does not admit the request.
        let cluster =
            edge::cluster(self.snapshot, self.product, &request, entry.as_ref(), &|| self.now, explorer);
        explorer.explanation.cluster = cluster.as_deref().ok().map(str::to_owned);

        self.admit(&request, &caller, keys, explorer)?;
        self.call(&cluster?, request, keys, entry.as_ref(), explorer)
    }

    /// If the request's host is a live domain, sets the live keys and returns the domain's entry.
    fn find_user(
        &self,
        request: &Request<'_>,
        keys: &mut Keys,
        explorer: &mut Explorer,
    ) -> Option<Entry<'a>> {
        let spaces = &self.snapshot.policy.spaces;
        let Some(entry) = spaces.entry(request) else {
            if !spaces.list.is_empty() {
                explorer.note(Step::User, format_args!("none, as the host is no live domain"));
            }
            return None;
        };

        let user = entry.source.and_then(|source| source.read(request)).unwrap_or_default();
        entry.apply(keys, &user);
        explorer.explanation.slot = entry.rule.and_then(|rule| rule.slot(&user));
        explorer.note(Step::User, format_args!("{}", describe_user(&entry, &user)));
        Some(entry)
    }

    /// Applies the checks that the gateway makes as a server, under its own service's policy.
    fn admit(
        &self,
        request: &Request<'_>,
        caller: &str,
        keys: &mut Keys,
        explorer: &mut Explorer,
    ) -> Result<(), Refusal> {
        OutgoingKeys::of(keys).check_lengths()?;

        let Snapshot { policy, here, .. } = self.snapshot;
        let Some(own_service) = policy.services.get(&here.name) else { return Ok(()) };
        let group = own_service.group(here.group());
        if group.has_paths && has_dot_segment(request.uri.path()) {
            return Err(Reason::BadPath.into());
        }

        let governed = own_service.govern(group, request, request.is_grpc());
        if governed.is_ambiguous {
            return Err(AmbiguousPath.into());
        }
        let mut policies =
            own_service.further_policies(governed.effective, group, request, request.is_grpc());
        policies.insert(0, governed.effective);
        for policy in &policies {
            auth::check_client(policy, caller, request, keys, self.now_in_millis(), explorer)?;
        }
        for policy in &policies {
            policy.permit(request, keys)?;
        }
        if governed.write {
            guard(policy, here, governed.effective, keys, governed.write)?;
        }
        Ok(())
    }

    /// Decides the call that the gateway makes as a client of `cluster`.
    fn call(
        &self,
        cluster: &str,
        request: Request<'_>,
        keys: &Keys,
        entry: Option<&Entry<'_>>,
        explorer: &mut Explorer,
    ) -> Result<(), Refusal> {
        let Snapshot { policy, here, .. } = self.snapshot;

        // An unknown service is routed too, so that the unit and cell are shown without any instances.
        let target = self.snapshot.target(cluster);
        let (service, pool) = match target {
            Some(target) => (&*target.service, &target.pool),
            None => (&Service::bare(cluster), &Pool::default()),
        };

        let request = Request { caller: Some(&here.name), ..request };
        let governed = service.govern(service.group(""), &request, request.is_grpc());
        if governed.is_ambiguous {
            return Err(AmbiguousPath.into());
        }
        let effective = governed.effective;
        let query = RouteQuery {
            policy,
            here,
            service,
            effective,
            request,
            keys,
            scope: Scope::of(policy, here, keys),
            group: "",
            write: governed.write,
            is_in_own_write: false,
            origin: Origin::of_gateway(entry),
            narrowing: Narrowing::ALL,
        };
        note_effective_policy(&query, explorer);
        if service.is_external {
            let note = "external: a service's own calls go to the URL, under the policy below";
            explorer.note(Step::Service, format_args!("{note}"));
            let cause = "A gateway does not forward to an external service.";
            return Err(Refusal::from(Reason::UnknownService).because(cause));
        }

        let other_gateway = entry.and_then(|entry| query.correction(entry, pool, explorer));
        if other_gateway.is_some() {
            return Ok(());
        }

        // Routing comes first for its notes. The next two refusals win over any that it ends in.
        let routed = query.route(Usable::all(pool), explorer);
        if target.is_none() {
            return Err(Reason::UnknownService.into());
        }
        if effective.breakers.iter().any(|breaker| breaker.force_open) {
            return Err(Reason::CircuitOpen.into());
        }
        let routed = routed?;

        inject_faults(&query, explorer)?;
        auth::note_own_credential(&query, self.now_in_millis(), explorer)?;
        note_instances(&routed, explorer);
        Ok(())
    }

    fn now_in_millis(&self) -> u64 {
        u64::try_from(self.now).unwrap_or(0).saturating_mul(1_000)
    }
}

/// Says who the user is, where the user was found and which rule applies.
fn describe_user(entry: &Entry<'_>, user: &str) -> String {
    let domain = &entry.domain.host;
    let Some(rule) = entry.rule else {
        return format!("none, as the live domain `{domain}` has no rule for this path");
    };

    let found = match entry.source {
        None => "none".to_owned(),
        Some(source) if source.function.is_empty() => format!("{user:?}, from the {source}"),
        Some(source) => format!("{user:?}, from the {source}, before the function `{}`", source.function),
    };
    format!("{found}; `{domain}{}` has the rule `{}`", entry.path, rule.id)
}

fn note_effective_policy(query: &RouteQuery<'_>, explorer: &mut Explorer) {
    let RouteQuery { service, effective, write, .. } = *query;
    let has_policy = !effective.name.is_empty();
    if has_policy {
        let kind = if write { ", a write" } else { "" };
        explorer.note(Step::Service, format_args!("`{}`, policy `{}`{kind}", service.name, effective.name));
        explorer.explanation.settings = effective.settings();
    }
}

/// Draws for each matching fault that ends a call with an error.
fn inject_faults(query: &RouteQuery<'_>, explorer: &mut Explorer) -> Result<(), Refusal> {
    for fault in &query.effective.faults {
        if fault.error.is_none() || !fault.when.matches(&query.request, query.keys) {
            continue;
        }

        let hits = (fault.chance.min(1.0) * FAULT_DRAW_TOTAL as f64) as u64;
        let is_hit = explorer.pick(&[FAULT_DRAW_TOTAL - hits, hits]) == 1;
        if is_hit {
            return Err(Reason::FaultInjected.into());
        }
    }
    Ok(())
}

/// Records the instances that the balancer could pick.
fn note_instances(routed: &Routed<'_>, explorer: &mut Explorer) {
    let Routed { set, usable, .. } = routed;
    for member in usable.pool.members_of(set).filter(|&member| usable.admits(member)) {
        explorer.explanation.instances.insert(usable.pool.members[member].instance.address().to_owned());
    }
}
