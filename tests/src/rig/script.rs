//! A transport that answers by script, and remembers what it was sent.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Request, Response};
use http_body_util::BodyExt;
use liveway::{Body, Builder, ClientService, Governance};
use tokio::time::Instant;
use tower::Layer;
use tower::util::BoxCloneSyncService;

use super::{ask, builder, response, service};

pub(crate) type Backend = BoxCloneSyncService<Request<Body>, Response<Body>, io::Error>;

#[derive(Clone, Debug)]
pub(crate) struct Seen {
    /// Counted from 0.
    pub(crate) number: usize,
    pub(crate) host: String,
    pub(crate) path: String,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
    pub(crate) at: Duration,
}

impl Seen {
    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }
}

pub(crate) enum Act {
    /// 200, with the instance's name.
    Name,
    Status(u16),
    Answer(Response<Body>),
    /// The connection is refused.
    Refuse,
    /// The connection is reset after the request was sent.
    Reset,
    Hang,
    After(u64, Box<Act>),
}

impl Act {
    pub(crate) fn after(self, millis: u64) -> Self {
        Self::After(millis, Box::new(self))
    }
}

/// An act for a table of cases, made anew for each attempt.
pub(crate) type MakeAct = fn() -> Act;

type Script = Box<dyn Fn(&Seen) -> Act + Send>;

/// A caller of `svc`.
pub(crate) struct Rig {
    pub(crate) governance: Governance,
    pub(crate) client: ClientService<Backend>,
    pub(crate) backend: Backend,
    state: Arc<Mutex<(Script, Vec<Seen>)>>,
}

impl Rig {
    pub(crate) async fn new(policy: &str, members: &str) -> Self {
        Self::of(builder("caller", &[&service(policy)], members)).await
    }

    pub(crate) async fn of(builder: Builder) -> Self {
        let (governance, started) = (builder.build().await.unwrap(), Instant::now());
        let state = Arc::new(Mutex::new((Box::new(|_: &Seen| Act::Name) as Script, Vec::new())));
        let shared = state.clone();
        let backend = Backend::new(tower::service_fn(move |request| play(shared.clone(), request, started)));
        Self { client: governance.client_layer().layer(backend.clone()), governance, backend, state }
    }

    pub(crate) fn script(&self, script: impl Fn(&Seen) -> Act + Send + 'static) -> &Self {
        self.state.lock().unwrap().0 = Box::new(script);
        self
    }

    /// What was sent since this was last asked.
    pub(crate) fn seen(&self) -> Vec<Seen> {
        std::mem::take(&mut self.state.lock().unwrap().1)
    }

    pub(crate) async fn ask(&self, line: &str, headers: &[(&str, &str)]) -> String {
        ask(&self.client, line, headers).await
    }

    /// The outcomes of some GETs in a row, with spaces between.
    pub(crate) async fn run(&self, count: usize) -> String {
        let mut outcomes = Vec::new();
        for _ in 0..count {
            outcomes.push(self.ask("/", &[]).await);
        }
        outcomes.join(" ")
    }

    /// Each outcome's percentage of many calls.
    pub(crate) async fn shares(
        &self,
        count: usize,
        line: &str,
        headers: &[(&str, &str)],
    ) -> BTreeMap<String, f64> {
        let mut shares = BTreeMap::new();
        for _ in 0..count {
            *shares.entry(self.ask(line, headers).await).or_default() += 100.0 / count as f64;
        }
        self.seen();
        shares
    }

    /// The distinct outcomes of many calls, sorted, with spaces between.
    pub(crate) async fn reach(&self, line: &str, headers: &[(&str, &str)]) -> String {
        Vec::from_iter(self.shares(100, line, headers).await.into_keys()).join(" ")
    }

    /// Asserts that the outcomes have these percentages, to within 3 points, and that there are no others.
    pub(crate) async fn spreads(&self, headers: &[(&str, &str)], expected: &[(&str, f64)]) {
        let shares = self.shares(2_500, "/", headers).await;
        let near =
            |(name, share): &(&str, f64)| shares.get(*name).is_some_and(|own| (own - share).abs() < 3.0);
        assert!(
            shares.len() == expected.len() && expected.iter().all(near),
            "{shares:?} is not {expected:?}"
        );
    }
}

async fn play(
    state: Arc<Mutex<(Script, Vec<Seen>)>>,
    request: Request<Body>,
    started: Instant,
) -> Result<Response<Body>, io::Error> {
    let ((head, body), at) = (request.into_parts(), started.elapsed());
    let (host, body) = (
        head.uri.host().unwrap_or_default().to_owned(),
        body.collect().await.map_err(io::Error::other)?.to_bytes(),
    );
    let mut act = {
        let (script, seen) = &mut *state.lock().unwrap();
        seen.push(Seen {
            number: seen.len(),
            host: host.clone(),
            path: head.uri.path().into(),
            headers: head.headers,
            body,
            at,
        });
        script(seen.last().unwrap())
    };
    loop {
        return match act {
            Act::Name => Ok(response(200, &[], host)),
            Act::Status(status) => Ok(response(status, &[], host)),
            Act::Answer(response) => Ok(response),
            Act::Refuse => Err(io::ErrorKind::ConnectionRefused.into()),
            Act::Reset => Err(io::ErrorKind::ConnectionReset.into()),
            Act::Hang => std::future::pending().await,
            Act::After(millis, next) => {
                tokio::time::sleep(Duration::from_millis(millis)).await;
                act = *next;
                continue;
            }
        };
    }
}

/// The server stack of a governance around a handler that answers with its context.
pub(crate) fn provider(layer: impl Into<liveway::ServerLayer>) -> axum::Router {
    let show = async |context: liveway::Context| {
        format!("{}/{}", context.user().unwrap_or_default(), context.lane().unwrap_or_default())
    };
    axum::Router::new().fallback(show).layer(layer.into())
}

/// The server stack of `svc` with these policy fields. What it admits is answered with `/`.
pub(crate) async fn guarded(policy: &str) -> (Governance, axum::Router) {
    let governance = super::govern("svc", &[&service(policy)], "").await;
    (governance.clone(), provider(governance.server_layer()))
}

/// How many of some simultaneous requests succeed.
pub(crate) async fn admitted(
    app: &axum::Router,
    count: usize,
    line: &str,
    headers: &[(&str, &str)],
) -> usize {
    let replies =
        futures_util::future::join_all((0..count).map(|_| super::send(app, super::request(line, headers))))
            .await;
    replies.iter().filter(|reply| reply.field("x-liveway-refusal").is_empty()).count()
}
