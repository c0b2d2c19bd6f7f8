//! Finding the user and the lane of a request that came with none.

use std::time::Duration;

use http::Request;
use liveway_policy::keys::OutgoingKeys;
use liveway_policy::path::AmbiguousPath;
use liveway_policy::request::Connection;
use liveway_policy::{Reason, Refusal, Text};
use tower::{BoxError, Layer};

use super::admission::{Admission, Verdict, Wait, Waited};
use super::connection::policy_request;
use super::context::given;
use super::{ServerLayer, ServerService, Steps};
use crate::BoxFuture;
use crate::runtime::view::View;

/// How long a variable function may take.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);

/// Gives a request its user and its lane, if it came with none.
///
/// The live domains say where in a request the user is. The lane domains and OpenSergo's traffic rules
/// say which lane it belongs to. Both go into the request's [`Context`](crate::Context).
///
/// Like [`ContextLayer`](crate::layer::ContextLayer) it believes the keys that came, and unlike it, it
/// does not count the request. A service that outside clients reach needs [`ServerLayer::edge`].
///
/// ```
/// use liveway::{Context, Document, Governance, layer::TagLayer};
/// # use http_body_util::BodyExt;
/// # use tower::ServiceExt;
///
/// # #[tokio::main] async fn main() -> Result<(), tower::BoxError> {
/// let lanes = "
/// id: releases
/// defaultSpace: true
/// lanes: [{ code: stable, defaultLane: true }, { code: beta }]
/// rules: [{ id: testers, laneCode: beta, conditions: [{ type: header, key: x-tester, values: ['yes'] }] }]
/// domains: [{ host: shop.example }]
/// ";
/// let governance = Governance::builder("shop").policy(Document::new("lanes.yaml", lanes)).build().await?;
/// let app = axum::Router::new()
///     .fallback(async |context: Context| context.lane().unwrap().to_owned())
///     .layer(TagLayer::new(&governance));
///
/// for (tester, lane) in [("yes", "beta"), ("no", "stable")] {
///     let request = http::Request::get("http://shop.example/").header("x-tester", tester).body(String::new())?;
///     assert_eq!(app.clone().oneshot(request).await?.collect().await?.to_bytes(), lane);
/// }
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct TagLayer(pub(crate) ServerLayer);

impl TagLayer {
    /// One layer with the steps of both: see [`ServerLayer::and`].
    pub fn and(self, other: impl Into<ServerLayer>) -> ServerLayer {
        self.0.and(other)
    }
}

impl From<TagLayer> for ServerLayer {
    fn from(layer: TagLayer) -> Self {
        layer.0
    }
}

impl<S> Layer<S> for TagLayer {
    type Service = ServerService<S>;

    fn layer(&self, inner: S) -> ServerService<S> {
        self.0.layer(inner)
    }
}

/// Adds the user and the lane to the admission's context. It waits if a variable function must run.
#[inline]
pub(super) fn apply<B>(
    admission: &mut Admission,
    request: &mut Request<B>,
    connection: &Connection,
    view: &View,
) -> Result<Verdict, Refusal> {
    let given = given(request);
    let has_given_lane = given.is_some_and(|given| !given.keys.lane.is_empty());
    let given_user = given.map_or_else(Text::default, |given| given.keys.user.clone());

    if let Verdict::Wait(lookup) = find_user(admission, request, connection, &given_user, view)? {
        return Ok(Verdict::Wait(lookup));
    }

    if !has_given_lane {
        view.snapshot.policy.lanes.tag(
            &policy_request(request, connection),
            &mut admission.context.data_mut().keys,
            &view.snapshot.here,
            admission.steps.contains(Steps::EDGE),
            &mut fastrand::Rng::new(),
        )?;
    }
    Ok(Verdict::Pass)
}

/// On a live domain, finds the user of a request that has not passed an edge yet.
#[inline]
fn find_user<B>(
    admission: &mut Admission,
    head: &mut Request<B>,
    connection: &Connection,
    given_user: &str,
    view: &View,
) -> Result<Verdict, Refusal> {
    let is_edge = admission.steps.contains(Steps::EDGE);
    let keys = &admission.context.data().keys;
    let came_with_keys = !keys.space.is_empty() || keys.user != given_user;
    if came_with_keys && !is_edge {
        return Ok(Verdict::Pass);
    }

    let keys = &mut admission.context.data_mut().keys;
    let spaces = &view.snapshot.policy.spaces;
    let request = policy_request(head, connection);
    let entry = spaces.entry(&request);
    if let Some(entry) = &entry {
        if entry.is_ambiguous {
            return Err(AmbiguousPath.into());
        }
        if !given_user.is_empty() {
            entry.apply(keys, given_user);
        } else if let Some(user) = admission.looked_up_user.take() {
            entry.apply(keys, &user);
        } else if let Some(source) = entry.source
            && let Some(value) = source.read(&request)
        {
            if let Some(function) = view.settings.variable_functions.get(&source.function) {
                return Ok(Verdict::Wait(look_up(function(value.into_owned()))));
            }
            entry.apply(keys, &value);
        } else {
            entry.apply(keys, "");
        }
        OutgoingKeys::of(keys).check_lengths()?;
    }

    spaces.store_user(head.headers_mut(), entry.as_ref(), &keys.user, is_edge);
    Ok(Verdict::Pass)
}

fn look_up(lookup: BoxFuture<Result<Option<String>, BoxError>>) -> Wait {
    Box::pin(async {
        match tokio::time::timeout(LOOKUP_TIMEOUT, lookup).await.unwrap_or_else(|late| Err(late.into())) {
            Ok(user) => Ok(Waited::User(user.unwrap_or_default())),
            Err(error) => {
                tracing::warn!(error = ?error.to_string(), "a variable function failed");
                Err(Reason::UserLookupFailed.into())
            }
        }
    })
}
