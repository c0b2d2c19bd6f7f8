//! The layers, around a service that does nothing.

use std::cell::RefCell;
use std::convert::Infallible;
use std::fmt::Debug;
use std::future::{Ready, ready};
use std::hint::black_box;

use bytes::Bytes;
use http::{HeaderMap, Request, Response, Uri};
use http_body_util::Empty;
use liveway::layer::{BreakerLayer, ConcurrencyLimitLayer, FailoverLayer, RateLimitLayer};
use liveway::{Governance, Location};
use liveway_policy::keys::{Forms, Keys, OutgoingKeys, Writer};
use tower::{Layer, Service, ServiceExt, service_fn};

use crate::measure::{Work, compare, plain};
use crate::peers;
use crate::policy::{LANES, LIMITS, RESILIENCE, SPACE, UNIT, build, front, instances, service};

pub(crate) type Question = Request<Empty<Bytes>>;
pub(crate) type Answer = Response<Empty<Bytes>>;

const KEYS: [(&str, &str); 5] = [
    ("x-live-space-id", "shop"),
    ("x-live-rule-id", "users"),
    ("x-live-uid", "alice"),
    ("x-lane-space-id", "releases"),
    ("x-lane-code", "beta"),
];

/// One piece of work, done by us and by a peer.
pub struct Row {
    /// What the work is.
    pub name: &'static str,
    /// Making the request and answering it with no layer between, which is taken off both figures.
    pub bare: Work,
    /// Liveway.
    pub ours: Work,
    /// The peer.
    pub peer: Work,
}

fn nothing<B>(request: Request<B>) -> Ready<Result<Answer, Infallible>> {
    black_box(request);
    ready(Ok(Response::default()))
}

/// Calls a service again and again with copies of a request.
pub(crate) fn calling<S, R>(service: S, request: &Question) -> Work
where
    S: Service<Question, Response = Response<R>, Error: Debug, Future: Send> + Clone + Send + 'static,
{
    let request = request.clone();
    Box::new(move |count| {
        let (mut service, request) = (service.clone(), request.clone());
        Box::pin(async move {
            for _ in 0..count {
                let ready = service.ready().await.unwrap();
                assert!(black_box(ready.call(request.clone()).await.unwrap()).status().is_success());
            }
        })
    })
}

pub(crate) fn outgoing() -> Question {
    thread_local!(static URL: Uri = Uri::from_static("http://back/items/7"));
    let mut request = Question::default();
    *request.uri_mut() = URL.with(Uri::clone);
    request
}

/// Five routing keys in baggage and, as Liveway sends them by default, in plain headers too.
fn headers(plain: bool) -> HeaderMap {
    let baggage = KEYS.map(|(name, value)| format!("{name}={value}")).join(",").leak();
    let all = KEYS.into_iter().filter(|_| plain).chain([("baggage", &*baggage)]);
    all.map(|(name, value)| (http::HeaderName::from_static(name), http::HeaderValue::from_static(value)))
        .collect()
}

fn pass_baggage(from: &HeaderMap, to: &mut HeaderMap) {
    thread_local!(static WRITER: RefCell<Writer> = RefCell::default());
    let (mut keys, forms) = (Keys::default(), Forms { headers: false, baggage: true });
    keys.read(from, forms).unwrap();
    WRITER.with_borrow_mut(|writer| writer.write(&OutgoingKeys::of(&keys), to, forms)).unwrap();
}

fn baggage(pass: fn(&HeaderMap, &mut HeaderMap)) -> Work {
    let from = headers(false);
    plain(move || {
        let mut to = HeaderMap::new();
        pass(black_box(&from), &mut to);
        to.values().all(|value| value.len() >= 100)
    })
}

/// A service in east-a with limits, which calls one with sixteen instances, failover and a breaker.
pub fn hop_governance(bridged: bool) -> Governance {
    let documents = [SPACE, LANES, &service("front", &[UNIT, LIMITS]), &service("back", &[UNIT, RESILIENCE])];
    build(
        front(&documents)
            .location(Location::new().unit("east").cell("east-a"))
            .instances(instances("back", 16))
            .opentelemetry_baggage(bridged),
    )
}

/// The server stack around a handler that makes one call through the client stack.
pub fn hop(
    governance: &Governance,
) -> impl Service<Question, Response = Response<liveway::Body>, Error: Debug, Future: Send> + Clone + use<> {
    governance
        .server_layer()
        .layer(governance.client_layer().layer(service_fn(nothing)).map_request(|_: Question| outgoing()))
}

/// Every row of the table.
pub fn rows() -> Vec<Row> {
    let (simple, mut incoming) = (outgoing(), outgoing());
    *incoming.headers_mut() = headers(true);
    let governance = &build(
        front(&[&service("front", &[LIMITS]), &service("back", &[RESILIENCE])])
            .instances(instances("back", 1)),
    );
    let (concurrency, rate) = (ConcurrencyLimitLayer::new(governance), RateLimitLayer::new(governance));
    let (failover, breaker) = (FailoverLayer::new(governance), BreakerLayer::new(governance));
    let unlisted = &build(front(&[&service("back", &[RESILIENCE])]));
    let unlisted = FailoverLayer::new(unlisted).and(BreakerLayer::new(unlisted));
    let limits = |name, ours| Row {
        name,
        bare: calling(service_fn(nothing), &simple),
        ours,
        peer: calling(peers::limits(service_fn(nothing)), &simple),
    };
    let resilience = |name, ours| Row {
        peer: calling(peers::resilience(service_fn(nothing)), &simple),
        ..limits(name, ours)
    };
    let whole = |name, bridged| {
        let with_baggage = |incoming: Question| {
            let mut request = outgoing();
            peers::pass_baggage(incoming.headers(), request.headers_mut());
            request
        };
        Row {
            name,
            bare: calling(
                service_fn(nothing).map_request(|incoming: Question| (black_box(incoming), outgoing()).1),
                &incoming,
            ),
            ours: calling(hop(&hop_governance(bridged)), &incoming),
            peer: calling(
                peers::limits(peers::resilience(service_fn(nothing)).map_request(with_baggage)),
                &incoming,
            ),
        }
    };
    vec![
        limits(
            "Rate limit + concurrency limit",
            calling(concurrency.clone().and(rate.clone()).layer(service_fn(nothing)), &simple),
        ),
        limits(
            "… as two stacked layers",
            calling(concurrency.layer(rate.layer(service_fn(nothing))), &simple),
        ),
        resilience(
            "Deadline + retry + breaker",
            calling(failover.clone().and(breaker.clone()).layer(service_fn(nothing)), &simple),
        ),
        resilience(
            "… as two stacked layers",
            calling(failover.layer(breaker.layer(service_fn(nothing))), &simple),
        ),
        resilience("… with no instance to pick", calling(unlisted.layer(service_fn(nothing)), &simple)),
        Row {
            name: "Read and write 5 baggage members",
            bare: baggage(|_, _| {}),
            ours: baggage(pass_baggage),
            peer: baggage(peers::pass_baggage),
        },
        whole("A whole hop", false),
        whole("… with the OpenTelemetry bridge", true),
    ]
}

/// Prints the table.
pub fn run() {
    println!("| Work | Threads | Bare ns | Liveway ns | Peer ns | Ratio |\n|---|---|---|---|---|---|");
    for (row, threads) in rows().iter().flat_map(|row| [(row, 1), (row, 2)]) {
        let [bare, ours, peer] = compare(threads, [&row.bare, &row.ours, &row.peer]);
        println!(
            "| {} | {threads} | {bare:.0} | {:.0} | {:.0} | {:.2} |",
            row.name,
            ours - bare,
            peer - bare,
            (ours - bare) / (peer - bare)
        );
    }
}
