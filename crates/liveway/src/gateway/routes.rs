//! BFE's routes API: `GET` and `PATCH /products/{product}/routes`.

use std::fmt::Display;
use std::time::Duration;

use http::{Method, Response, StatusCode};
use liveway_policy::Document;
use liveway_policy::forward::Product;
use liveway_policy::load::load;
use serde_json::{Value as Json, json};

use crate::error::Error;
use crate::governance::Governance;
use crate::protocol::body::{Body, Peeked};
use crate::status::page;

const BODY_BYTES: usize = 8 << 20;
const BODY_TIME: Duration = Duration::from_secs(30);
const ILLEGAL: StatusCode = StatusCode::UNPROCESSABLE_ENTITY;
const BROKEN: StatusCode = StatusCode::INTERNAL_SERVER_ERROR;

fn envelope(status: StatusCode, message: &str, data: Json) -> Response<Body> {
    page(
        status,
        "application/json",
        json!({ "ErrNum": status.as_u16(), "ErrMsg": message, "Data": data }).to_string(),
    )
}

pub(super) fn failure(status: StatusCode, detail: impl Display) -> Response<Body> {
    let kind = match status {
        StatusCode::UNAUTHORIZED => "Authenticate Fail",
        StatusCode::METHOD_NOT_ALLOWED => "Method Not Allowed",
        BROKEN => "Database Exception",
        _ => "Param Illegal",
    };
    envelope(status, &format!("{kind}: {detail}"), Json::Null)
}

pub(super) async fn answer(
    governance: &Governance,
    name: &str,
    method: &Method,
    body: Body,
) -> Response<Body> {
    let view = governance.0.runtime.store.view.load_full();
    let tables = match (view.snapshot.policy.forwarding.product(Some(name)), method) {
        (Ok(Some(product)), &Method::GET) => Ok(product.body()),
        (Ok(Some(product)), &Method::PATCH) => patch(governance, product, body).await,
        (Ok(Some(_)), _) => Err((StatusCode::METHOD_NOT_ALLOWED, "use GET or PATCH".to_owned())),
        _ => Err((ILLEGAL, "Product Not Exist".to_owned())),
    };
    tables.map_or_else(
        |(status, detail)| failure(status, detail),
        |tables| envelope(StatusCode::OK, "success", tables),
    )
}

async fn patch(governance: &Governance, product: &Product, body: Body) -> Result<Json, (StatusCode, String)> {
    let mut peeked = Peeked::new(body);
    let _ = tokio::time::timeout(BODY_TIME, peeked.fill(BODY_BYTES)).await;
    let (bytes, name) = (peeked.data(), product.name.clone());
    if !peeked.is_whole() || bytes.len() > BODY_BYTES {
        return Err((
            ILLEGAL,
            format!(
                "the body must arrive whole within {BODY_TIME:?}, and be at most {} MiB",
                BODY_BYTES >> 20
            ),
        ));
    }
    let compiled = tokio::task::spawn_blocking(move || Product::submitted(&name, &bytes)).await;
    let new = compiled
        .map_err(|error| (BROKEN, error.to_string()))?
        .map_err(|faults| (ILLEGAL, faults.to_string()))?;
    let store = &governance.0.runtime.store;
    for cluster in new.clusters() {
        match store.view.load().snapshot.target(cluster) {
            None => return Err((ILLEGAL, format!("Cluster {} Not Exist", cluster.value))),
            Some(target) if target.pool.members.is_empty() => {
                return Err((ILLEGAL, format!("Cluster {} Not Ready: it has no instance", cluster.value)));
            }
            Some(_) => {}
        }
    }
    let keeper = product.file().and_then(|file| governance.0.writable.get(store.source_of(file)?));
    let keeper = keeper
        .ok_or((BROKEN, "these tables come from neither a file nor etcd, and cannot be stored".to_owned()))?;
    let tables = new.body();
    // In a task of its own, so that a client that leaves cannot stop it half way.
    let stored = tokio::spawn(keeper.edit(move |documents| with_tables(documents, &new))).await;
    stored.map_err(Error::of_source).flatten().map(|()| tables).map_err(|error| (BROKEN, error.to_string()))
}

/// What is stored may be newer than what is in force, so the product is looked for again.
fn with_tables(stored: &[Document], new: &Product) -> Result<Vec<Document>, Error> {
    let policy = load(stored)?.policy;
    let replaced =
        policy.forwarding.product(Some(&new.name)).ok().flatten().and_then(|old| old.replaced(new));
    let replaced = replaced.ok_or_else(|| Error::of_source("the product is not stored any more"))?;
    let edited: Vec<_> = stored
        .iter()
        .map(|document| if document.name() == replaced.name() { &replaced } else { document })
        .cloned()
        .collect();
    load(&edited)?;
    Ok(edited)
}
