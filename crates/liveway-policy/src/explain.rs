//! What an edge gateway would do with a request, by the functions that it decides with.

use std::collections::BTreeSet;
use std::fmt::{self, Arguments};
use std::sync::Arc;

use http::header::HOST;
use serde_json::{Value as Json, json};

use crate::draw::{Draw, Step};
use crate::keys::Keys;
use crate::path::has_dot_segment;
use crate::pool::{Pool, Usable};
use crate::refusal::{Reason, Refusal};
use crate::request::{Connection, Request, Tls};
use crate::route::edge::{self, Origin};
use crate::route::{Narrowing, RouteQuery, Scope, guard};
use crate::service::{Balancer, Service};
use crate::snapshot::Snapshot;

/// The most combinations of random draws that are followed.
const BRANCHES: usize = 4_096;

/// A request to explain.
#[derive(Clone, Debug)]
pub struct Question {
    head: http::request::Parts,
    connection: Connection,
}

impl Question {
    pub fn new<'a>(
        url: &str,
        method: &str,
        headers: impl IntoIterator<Item = (&'a str, &'a str)>,
        client: Option<&str>,
    ) -> Result<Self, String> {
        let uri: http::Uri = url.parse().map_err(|error| format!("{url:?} is not a URL: {error}"))?;
        let (Some(authority), Some(scheme @ ("http" | "https"))) = (uri.authority(), uri.scheme_str()) else {
            return Err(format!("{url:?} is not a URL: it must start with http:// or https://"));
        };
        let target =
            format!("{}{}", uri.path(), uri.query().map(|query| format!("?{query}")).unwrap_or_default());
        let request = headers
            .into_iter()
            .fold(http::Request::builder().method(method).uri(target), |request, (name, value)| {
                request.header(name.trim(), value.trim_matches([' ', '\t']).as_bytes())
            });
        let (mut head, ()) =
            request.body(()).map_err(|error| format!("not a request: {error}"))?.into_parts();
        if !head.headers.contains_key(HOST) {
            let host = authority.as_str().parse().map_err(|error| format!("not a host: {error}"))?;
            head.headers.try_insert(HOST, host).map_err(|error| error.to_string())?;
        }
        let client = client
            .map(|client| client.parse().map_err(|_| format!("{client:?} is not an IP address")))
            .transpose()?;
        let tls = (scheme == "https")
            .then(|| Arc::new(Tls { server_name: authority.host().into(), client_ca: None }));
        Ok(Self { head, connection: Connection { peer: client, client, tls, ..Connection::default() } })
    }

    /// Reads `{url, method?, headers?: [[name, value]], client_ip?}`.
    pub fn from_json(line: &Json) -> Result<Self, String> {
        let text = |field: &str| match &line[field] {
            Json::Null => Ok(None),
            value => value.as_str().map(Some).ok_or_else(|| format!("`{field}` is not text")),
        };
        let headers: Option<Vec<(String, String)>> = serde_json::from_value(line["headers"].clone())
            .map_err(|_| "`headers` is not a list of [name, value] pairs")?;
        let headers = headers.iter().flatten().map(|(name, value)| (name.as_str(), value.as_str()));
        Self::new(
            text("url")?.ok_or("`url` is missing")?,
            text("method")?.unwrap_or("GET"),
            headers,
            text("client_ip")?,
        )
    }

    pub fn request(&self) -> Request<'_> {
        Request::new(&self.head, &self.connection)
    }
}

#[derive(Debug, Default)]
pub struct Explanation {
    pub cluster: Option<String>,
    pub slot: Option<u32>,
    pub units: BTreeSet<String>,
    pub cells: BTreeSet<String>,
    /// Each lane that the request may be tagged with, and its chance.
    pub lanes: Vec<(String, f64)>,
    pub instances: BTreeSet<String>,
    /// Each refusal that some draw ends in, and its chance.
    pub refusals: Vec<(Refusal, f64)>,
    /// Whether some draw ends at an instance or at another gateway.
    pub served: bool,
    pub steps: Vec<(Step, String)>,
    /// The effective service policy: each setting, its value and the level that it came from.
    pub settings: Vec<(String, Json, Arc<str>)>,
}

/// Takes every branch of every draw in turn, over many runs of a decision.
#[derive(Default)]
struct Explorer {
    /// For each draw of this run: the options with their chances, and which is taken.
    path: Vec<(Vec<(usize, f64)>, usize)>,
    depth: usize,
    found: Explanation,
}

impl Draw for Explorer {
    fn pick(&mut self, weights: &[u64]) -> usize {
        if self.depth == self.path.len() {
            let total: u64 = weights.iter().sum();
            let chance = |weight: u64| {
                if total == 0 { 1.0 / weights.len() as f64 } else { weight as f64 / total as f64 }
            };
            let options =
                weights.iter().map(|&weight| chance(weight)).enumerate().filter(|(_, chance)| *chance > 0.0);
            self.path.push((options.collect(), 0));
        }
        self.depth += 1;
        let (options, taken) = &self.path[self.depth - 1];
        options.get(*taken).map_or(0, |(index, _)| *index)
    }

    fn note(&mut self, step: Step, why: Arguments<'_>) {
        let (steps, note) = (&mut self.found.steps, (step, why.to_string()));
        if !steps.contains(&note) {
            // An alternative stands beside the last note of its step.
            let beside = steps
                .iter()
                .rposition(|(own, _)| *own == step)
                .filter(|_| self.path.iter().any(|(_, taken)| *taken > 0));
            steps.insert(beside.map_or(steps.len(), |position| position + 1), note);
        }
    }

    fn chose(&mut self, step: Step, code: &str) {
        if step == Step::Unit { &mut self.found.units } else { &mut self.found.cells }
            .insert(code.to_owned());
    }
}

fn add<T: PartialEq>(chances: &mut Vec<(T, f64)>, outcome: T, chance: f64) {
    match chances.iter_mut().find(|(own, _)| *own == outcome) {
        Some((_, total)) => *total += chance,
        None => chances.push((outcome, chance)),
    }
}

/// `now` is in seconds since 1970. Variable functions are not called, and no limit or breaker is
/// taken to be tripped.
pub fn explain<S>(
    snapshot: &Snapshot<S>,
    product: Option<&str>,
    question: &Question,
    now: i64,
) -> Explanation {
    let mut explorer = Explorer::default();
    for _ in 0..BRANCHES {
        let mut keys = Keys::default();
        let outcome = explorer.run(snapshot, product, question.clone(), &mut keys, now);
        let chance = explorer
            .path
            .iter()
            .filter_map(|(options, taken)| options.get(*taken))
            .map(|(_, chance)| chance)
            .product();
        add(&mut explorer.found.lanes, keys.lane.into(), chance);
        match outcome {
            Ok(()) => explorer.found.served = true,
            Err(refusal) => add(&mut explorer.found.refusals, refusal, chance),
        }
        while explorer.path.pop_if(|(options, taken)| *taken + 1 >= options.len()).is_some() {}
        let Some((_, taken)) = explorer.path.last_mut() else { break };
        *taken += 1;
        explorer.depth = 0;
    }
    explorer.found
}

impl Explorer {
    fn run<S>(
        &mut self,
        snapshot: &Snapshot<S>,
        product: Option<&str>,
        mut question: Question,
        keys: &mut Keys,
        now: i64,
    ) -> Result<(), Refusal> {
        let (policy, here) = (&*snapshot.policy, &*snapshot.here);
        *keys = edge::distrust(&mut question.head.headers)?;
        let entry = policy.spaces.entry(&question.request());
        if let Some(entry) = &entry {
            let user = entry.source.and_then(|source| source.read(&question.request())).unwrap_or_default();
            entry.apply(keys, &user);
            self.found.slot = entry.rule.and_then(|rule| rule.slot(&user));
            let (domain, path) = (&entry.domain.host, entry.path);
            match (entry.rule, entry.source) {
                (Some(rule), Some(source)) => {
                    let function = if source.function.is_empty() {
                        String::new()
                    } else {
                        format!(", before the function `{}`", source.function)
                    };
                    self.note(
                        Step::User,
                        format_args!(
                            "{user:?}, from the {source}{function}; `{domain}{path}` has the rule `{}`",
                            rule.id
                        ),
                    );
                }
                (Some(rule), None) => {
                    self.note(Step::User, format_args!("none; `{domain}{path}` has the rule `{}`", rule.id))
                }
                (None, _) => self.note(
                    Step::User,
                    format_args!("none, as the live domain `{domain}` has no rule for this path"),
                ),
            }
        } else if !policy.spaces.list.is_empty() {
            self.note(Step::User, format_args!("none, as the host is no live domain"));
        }
        policy.spaces.store(&mut question.head.headers, entry.as_ref(), &keys.user, true);
        let request = question.request();
        policy.lanes.tag(&request, keys, here, true, self);
        let grpc = request.is_grpc();
        let cluster = edge::cluster(snapshot, product, &request, entry.as_ref(), &|| now, self);
        self.found.cluster = cluster.as_ref().ok().map(|name| name.to_string());
        crate::keys::Wire::of(keys).check_lengths()?;
        if let Some(own) = policy.services.get(&here.name) {
            let group = own.group(here.group());
            if group.has_paths && has_dot_segment(request.uri.path()) {
                return Err(Reason::BadPath.into());
            }
            let governed = own.govern(group, &request, grpc);
            governed.effective.permit(&request, keys)?;
            if governed.write {
                guard(policy, here, governed.effective, keys, true)?;
            }
        }
        let cluster = cluster?;
        let (target, unknown) = (snapshot.target(&cluster), (Service::bare(&cluster), Pool::default()));
        let (service, pool) =
            target.map_or((&unknown.0, &unknown.1), |target| (&*target.service, &target.pool));
        let request = Request { caller: Some(&here.name), ..request };
        let governed = service.govern(service.group(""), &request, grpc);
        let (effective, write) = (governed.effective, governed.write);
        if !effective.name.is_empty() {
            self.note(
                Step::Service,
                format_args!(
                    "`{}`, policy `{}`{}",
                    service.name,
                    effective.name,
                    if write { ", a write" } else { "" }
                ),
            );
            self.found.settings = effective.settings();
        }
        let (scope, origin) = (Scope::of(policy, here, keys), Origin::of_gateway(entry.as_ref()));
        let call = RouteQuery {
            policy,
            here,
            service,
            effective,
            request,
            keys,
            scope,
            group: "",
            write,
            origin,
            narrowing: Narrowing::ALL,
        };
        if entry.as_ref().and_then(|entry| call.correction(entry, pool, self)).is_some() {
            return Ok(());
        }
        let routed = call.route(Usable::all(pool), self);
        if target.is_none() {
            return Err(Reason::UnknownService.into());
        } else if effective.breakers.iter().any(|breaker| breaker.force_open) {
            return Err(Reason::CircuitOpen.into());
        }
        let set = routed?.set;
        for fault in effective
            .faults
            .iter()
            .filter(|fault| fault.error.is_some() && fault.when.matches(&request, keys))
        {
            let hits = (fault.chance.min(1.0) * 1e6) as u64;
            if self.pick(&[1_000_000 - hits, hits]) == 1 {
                return Err(Reason::FaultInjected.into());
            }
        }
        let weightless = pool.weight(&set) == 0 || effective.balance.balancer == Balancer::RoundRobin;
        let members = pool
            .members_of(&set)
            .map(|member| &pool.members[member])
            .filter(|member| weightless || member.weight > 0);
        self.found.instances.extend(members.map(|member| member.instance.address().to_owned()));
        Ok(())
    }
}

fn likeliest<T>(chances: &[(T, f64)]) -> Option<&T> {
    chances.iter().rev().max_by(|a, b| a.1.total_cmp(&b.1)).map(|(outcome, _)| outcome)
}

impl Explanation {
    /// One line of `explain --batch`.
    pub fn summary(&self) -> Json {
        let list = |set: &BTreeSet<String>| Some(set).filter(|set| !set.is_empty()).map(|set| json!(set));
        json!({
            "cluster": self.cluster,
            "slot": self.slot,
            "unit": self.units.first().filter(|_| self.units.len() == 1),
            "cells": list(&self.cells),
            "lane": likeliest(&self.lanes).filter(|lane| !lane.is_empty()),
            "instances": list(&self.instances),
            "refusal": likeliest(&self.refusals).filter(|_| !self.served).map(|refusal| refusal.reason().as_str()),
        })
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (step, why) in &self.steps {
            writeln!(f, "{:<10} {why}", format!("{step:?}").to_lowercase())?;
        }
        if !self.instances.is_empty() {
            writeln!(
                f,
                "{:<10} {}",
                "instances",
                Vec::from_iter(self.instances.iter().map(String::as_str)).join(", ")
            )?;
        }
        for (refusal, chance) in &self.refusals {
            let share = if *chance < 0.999_999 {
                format!(" ({:.4}% of such requests)", chance * 100.0)
            } else {
                String::new()
            };
            writeln!(
                f,
                "{:<10} {} {}{share}: {refusal}",
                "refused",
                refusal.reason().http_status().as_u16(),
                refusal.reason()
            )?;
        }
        if !self.settings.is_empty() {
            writeln!(f, "\neffective service policy")?;
        }
        self.settings
            .iter()
            .try_for_each(|(name, value, level)| writeln!(f, "  {name} = {value}  (from {level})"))
    }
}
